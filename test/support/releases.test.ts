import { spawnSync } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { debianMirror } from './debian-packages.js';
import { describePrivateRabbit, rabbitAtLeast, rabbitRelease, startRabbit, until } from './index.js';
import { installChosenRelease } from './releases.js';

const describeApt = spawnSync('apt-get', ['--version']).error ? describe.skip : describe;

describe('rabbitAtLeast', () => {
  it('compares releases by number', () => {
    expect(['3.9', '3.10', '4.0'].map((release) => rabbitAtLeast('3.10', release))).toEqual([
      false,
      true,
      true,
    ]);
  });
});

describe('TEST_RABBITMQ', () => {
  afterEach(() => void jest.restoreAllMocks());

  it('names the releases when it is none of them', async () => {
    jest.replaceProperty(process, 'env', { ...process.env, TEST_RABBITMQ: '4' });
    await expect(installChosenRelease()).rejects.toThrow('is "4", but must be one of 4.3, 4.0, 3.10');
  });
});

describeApt("the mirror among apt's sources", () => {
  const VENDOR = 'deb https://vendor.invalid/apt bookworm main\n';

  async function mirrorIn(file, text) {
    const folder = await mkdtemp(join(tmpdir(), 'sources-'));
    try {
      await writeFile(join(folder, 'a-vendor.list'), VENDOR);
      await writeFile(join(folder, file), text);
      return await debianMirror(['-o', 'Dir::Etc::SourceList=none', '-o', `Dir::Etc::SourceParts=${folder}`]);
    } finally {
      await rm(folder, { recursive: true });
    }
  }

  it.each([
    [
      'debian.list',
      '# deb http://old.invalid/debian bookworm main\ndeb http://mirror.invalid/debian bookworm main\n',
      'debian/',
    ],
    [
      'debian.sources',
      'Types: deb\nURIs: http://mirror.invalid/os\nSuites: bookworm bookworm-updates\nComponents: main\n',
      'os/',
    ],
  ])('is found in %s', async (file, text, path) => {
    expect(await mirrorIn(file, text)).toBe(`http://mirror.invalid/${path}`);
  });

  it('is not a vendor', async () => {
    await expect(mirrorIn('debian.list', '')).rejects.toThrow('no Debian mirror');
  });
});

describePrivateRabbit('a private node', () => {
  it('is marked for npm run test:broker', () => {
    expect(expect.getState().currentTestName).toContain('@broker');
  });

  it('has the release of the run, and the plugins that it was given', async () => {
    const node = await startRabbit({ plugins: ['rabbitmq_management', 'rabbitmq_auth_backend_oauth2'] });
    try {
      const headers = { authorization: `Basic ${btoa('guest:guest')}` };
      const getOverview = () => fetch(`${node.managementUrl}/api/overview`, { headers });
      await until(async () => (await getOverview()).ok, 'the first statistics');
      const overview = await (await getOverview()).json();
      expect(overview.rabbitmq_version.split('.', 2).join('.')).toBe(rabbitRelease());
      expect(await node.run('rabbitmq-plugins', 'list', '--enabled')).toMatch(/\[E\*\] \w+_oauth2/);
    } finally {
      await node.close();
    }
  });
});
