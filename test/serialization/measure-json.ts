// What exact integers cost: node --import ./scripts/register-typescript.js test/serialization/measure-json.ts
import { parseJson } from '../../lib/serialization/json.js';

const ROUNDS = 21;
const BYTES_PER_ROUND = 4_000_000;

const order = (id) =>
  `{"id":${id},"customer":"ada@example.com","placedAt":1893484800000,"total":129.95,"currency":"EUR","lines":[{"sku":"TEA-0042","quantity":2,"price":19.99},{"sku":"POT-0007","quantity":1,"price":89.97}]}`;
const BODIES = {
  'One order': order(7),
  '500 orders': `[${Array.from({ length: 500 }, (_, id) => order(id)).join()}]`,
  '1,000 fractions': JSON.stringify(Array.from({ length: 1000 }, (_, index) => Math.sin(index))),
  'One order with a 64-bit id': order(1234567890123456789n),
};

function microseconds(parse, text) {
  const count = Math.ceil(BYTES_PER_ROUND / text.length);
  const start = performance.now();
  for (let index = 0; index < count; index++) parse(text);
  return ((performance.now() - start) * 1000) / count;
}

const median = (times) => times.sort((a, b) => a - b)[times.length >> 1].toFixed(2);

for (const [name, body] of Object.entries(BODIES)) {
  const text = Buffer.from(body).toString();
  const plain = [];
  const exact = [];
  for (let round = 0; round < ROUNDS; round++) {
    plain.push(microseconds(JSON.parse, text));
    exact.push(microseconds(parseJson, text));
  }
  console.log(`${name}, ${text.length} bytes: JSON.parse ${median(plain)} µs, exact ${median(exact)} µs`);
}
