import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { isInexactNumber, parseJson, stringifyJson } from '../../lib/serialization/json.js';

const ID = 1234567890123456789n;

describe('Exact JSON', () => {
  it.each([
    ['9007199254740991', 9007199254740991],
    ['9007199254740992', 2 ** 53],
    ['9007199254740993', 9007199254740993n],
    ['-9007199254740993', -9007199254740993n],
    ['18446744073709551615', 2n ** 64n - 1n],
    ['1152921504606846976', 2n ** 60n],
    ['1152921504606847000', 2 ** 60],
    ['-1152921504606847000', -(2 ** 60)],
    ['1000000000000000000000', 10n ** 21n],
    [`1${'0'.repeat(400)}`, 10n ** 400n],
    ['1e+21', 1e21],
    ['1234567890123456789.5', Number(ID)],
    ['1234567890123456789E0', Number(ID)],
    ['0.1234567890123456789', Number(`0.${ID}`)],
    ['1e-1234567890123456789', 0],
    ['-0', -0],
  ])('reads %s wherever it stands', (text, value) => {
    expect(parseJson(` ${text}\n`)).toBe(value);
    expect(parseJson(`[7,${text}]`)).toEqual([7, value]);
    expect(parseJson(`{"a":[{"b":${text}}]}`)).toEqual({ a: [{ b: value }] });
    expect(parseJson(`[${text},${ID}]`)).toEqual([value, ID]);
  });

  it('leaves digits in strings and keys alone', () => {
    const texts = [`${ID}`, `id: ${ID},`, `"${ID}`, `\\" ${ID} \\`, `{"id":${ID}}`, '\\'];
    for (const text of texts) {
      const written = JSON.stringify(text);
      expect(parseJson(`{${written}:[${written},${ID},${written}]}`)).toEqual({ [text]: [text, ID, text] });
    }
  });

  it('keeps the last of two equal keys, and __proto__ as data', () => {
    expect(parseJson(`{"a":${ID},"a":"x","b":{},"b":${ID}}`)).toEqual({ a: 'x', b: ID });
    expect(Object.entries(parseJson(`{"__proto__":${ID}}`))).toEqual([['__proto__', ID]]);
  });

  it('refuses what JSON.parse refuses', () => {
    for (const text of [`{${ID}:1}`, `[0${ID}]`, `[${ID}`, `[${ID}n]`]) {
      expect(() => parseJson(text)).toThrow(/JSON/);
    }
  });

  it('reads a value that nests deeper than the stack', () => {
    let value = parseJson(`${'['.repeat(50_000)}${ID}${']'.repeat(50_000)}`);
    while (Array.isArray(value)) value = value[0];
    expect(value).toBe(ID);
  });

  it('makes no bigint of millions of digits, and says how to read them', () => {
    const digits = '7'.repeat(3_000_000);
    expect(() => parseJson(`[${digits}]`)).toThrow(/more than 10000 digits; set largeIntegers: 'string'/);
    expect(parseJson(digits, 'string') === digits).toBe(true);
  });

  it('writes a bigint as a number, and the rest as JSON.stringify does', () => {
    const value = {
      ids: [-ID, 0n, Object(1n)],
      at: new Date(0),
      own: { toJSON: () => ID },
      gone: undefined,
      text: `${ID}`,
    };
    expect(stringifyJson(value)).toBe(
      `{"ids":[-${ID},0,1],"at":"1970-01-01T00:00:00.000Z","own":${ID},"text":"${ID}"}`,
    );
  });

  it('reads back whatever it has written', () => {
    const large = fc.bigInt(-(2n ** 80n), 2n ** 80n).filter((n) => String(Number(n)) !== String(n));
    const number = fc.double({ noNaN: true, noDefaultInfinity: true }).filter((n) => !Object.is(n, -0));
    const text = fc.string({ unit: fc.constantFrom('"', '\\', ' ', ':', '-', '.', `${ID}`) });
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        large,
        number,
        text,
        fc.array(tie('value')),
        fc.dictionary(text, tie('value')),
      ),
    }));
    fc.assert(
      fc.property(value, (given) => void expect(parseJson(stringifyJson(given))).toEqual(given)),
      { seed: 1, numRuns: 500 },
    );
  });

  it('tells which lone numbers would lose digits', () => {
    const inexact = [`${ID}`, ` -${ID}\r\n`, '1234e567', '-1E999', '1e-999', `0.${ID}`, `${ID}.0`, `${ID}e1`];
    const others = [
      '21.5',
      '21.50',
      '0',
      '0.0',
      '-0.001',
      '1e5',
      '1e+21',
      `${0.1 + 0.2}`,
      `${2 ** 60}`,
      'true',
    ];
    expect([...inexact, ...others].filter(isInexactNumber)).toEqual(inexact);
  });
});
