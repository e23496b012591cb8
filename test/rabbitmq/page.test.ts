import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { UNKNOWN_RELEASE } from '../../lib/rabbitmq/release.js';

const ROOT = new URL('../../', import.meta.url);
const exists = (path) => existsSync(new URL(path, ROOT));
const read = (path) => readFileSync(new URL(path, ROOT), 'utf8');
const page = read('docs/contributing/rabbitmq.md');

describe("The page on RabbitMQ's ways", () => {
  it('names each fact of a release, and each file of lib/rabbitmq', () => {
    const files = readdirSync(new URL('lib/rabbitmq', ROOT)).map((file) => `rabbitmq/${file}`);
    const names = [...Object.keys(UNKNOWN_RELEASE), ...files];
    expect(names.filter((name) => !page.includes(`${name}\``))).toEqual([]);
  });

  it('names only files and tests that exist', () => {
    const tests = [...page.matchAll(/`([^`]+)`: “(.+?)”/g)].map(([, file, words]) => ({ file, words }));
    const sources = [...page.matchAll(/`([\w/-]+\.ts)`(?!:)/g)].map(([, file]) => file.replace(/^lib\//, ''));
    expect(tests.length).toBeGreaterThan(0);
    expect(
      tests.filter(({ file, words }) => !exists(`test/${file}`) || !read(`test/${file}`).includes(words)),
    ).toEqual([]);
    expect(sources.filter((file) => !exists(`lib/${file}`))).toEqual([]);
  });
});
