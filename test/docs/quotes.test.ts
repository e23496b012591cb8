// What one page quotes from another, or from the source, still stands there.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';

const ROOT = new URL('../../', import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), 'utf8');
const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]!);

it("The README's promises are those of the guarantees, word for word", () => {
  const section = /^## What it promises$([^]*?)^## /m.exec(read('README.md'))![1]!;
  const promises = captures(section, /^- \*\*(.+?)\.\*\*/gm);
  const guaranteed = captures(read('docs/reference/guarantees.md'), /^\| (.+?) +\|/gm);

  expect(promises).not.toEqual([]);
  expect(guaranteed).toEqual(expect.arrayContaining(promises));
});

it('The source has each message that the page on troubleshooting lists', () => {
  const files = readdirSync(new URL('lib', ROOT), { recursive: true, encoding: 'utf8' });
  const source = files
    .filter((name) => name.endsWith('.ts'))
    .map((name) => read(`lib/${name}`))
    .join('');
  const messages = captures(read('docs/guides/troubleshooting.md'), /^\| `(.+?)` +\|/gm);
  const parts = messages.flatMap((message) => message.split('…'));

  expect(messages).not.toEqual([]);
  expect(parts.filter((part) => !source.includes(part.trim()))).toEqual([]);
});
