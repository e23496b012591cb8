// The checks of the API and the manual must be able to fail.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { ROOT } from './declarations.js';
import { readPublicApi } from './public-api.js';

it('reports the types that exports reach, and finds missing JSDoc, `any` and broken declarations', () => {
  const [index, parts] = ['index', 'parts'].map((name) => join(ROOT, `dist/esm/${name}.d.ts`));
  const files = new Map([
    [index, "export { Shop, open } from './parts.js';"],
    [
      parts,
      `interface Line { extra: any }
       interface Order { lines: Line[] }
       export interface Unused { broken: Stripped; extra: any }
       /** A shop. */
       export declare class Shop {
         private secret;
         /** Takes an order. */
         take(order: Order): void;
         close(): void;
       }
       export declare function open(): Shop;`,
    ],
  ]);

  const { report, problems } = readPublicApi({ files, entries: new Map([['shop', index]]) });

  expect(problems.sort()).toEqual([
    'lib/parts.ts: Line holds `any`: extra: any',
    'lib/parts.ts: Shop.close has no JSDoc.',
    "lib/parts.ts: TS2304: Cannot find name 'Stripped'.",
    'lib/parts.ts: open has no JSDoc.',
  ]);
  expect(report).toContain('take(order: Order): void;');
  expect(report).toContain('interface Line {');
  expect(report).not.toMatch(/Unused|secret|A shop/);
});

it('names the page and line of each wrong example and broken link', () => {
  const folder = mkdtempSync(join(tmpdir(), 'amqp-docs-'));
  const page = [
    '# The `shop`, today',
    '[here](#the-shop-today), [elsewhere](https://example.com), `[code](none.md)`',
    '[no file](none.md), [no heading](page.md#none)',
    '```ts',
    "import { Broker } from 'nestjs-amqp-broker';",
    'declare const broker: Broker;',
    'broker.health();',
    'broker.runtime;',
    '```',
    '- In a list:',
    '  ```ts',
    '  broker.health();',
    '  ```',
  ];
  try {
    writeFileSync(join(folder, 'page.md'), page.join('\n'));
    const args = [join(ROOT, 'test/docs/check.js'), join(folder, 'page.md')];
    const { status, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });

    expect(stderr.match(/page\.md:\d+: .*/g)).toEqual([
      expect.stringMatching(/:8: TS2339: Property 'runtime' does not exist/),
      "page.md:12: TS2304: Cannot find name 'broker'.",
      'page.md:3: The link to none.md leads to no file.',
      'page.md:3: The link to page.md#none leads to no heading.',
    ]);
    expect(status).toBe(1);
  } finally {
    rmSync(folder, { recursive: true });
  }
});
