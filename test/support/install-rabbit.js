import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { openSuite, run } from './debian-packages.js';

const ERLANG = 'usr/lib/erlang';
const NEEDED_AT_RUN_TIME = /^(rabbitmq-|erlang-|patchelf|lib|zlib).*\.deb$/;

/** Unpacks RabbitMQ `release` from a Debian `suite` into `target`, with that suite's Erlang and C library. */
export async function installRabbit(release, suite, target) {
  await mkdir(dirname(target), { recursive: true });
  const staging = await mkdtemp(`${target}.partial-`);
  try {
    const packages = await openSuite(suite, join(staging, 'apt'));
    const version = await packages.versionOf('rabbitmq-server');
    if (!version?.startsWith(`${release}.`)) {
      const offer = version ? `RabbitMQ ${version}` : 'no RabbitMQ';
      throw new Error(`Debian ${suite} has ${offer} now. Correct SUITES in test/support/releases.js`);
    }
    const tree = join(staging, 'tree');
    await packages.unpack(['rabbitmq-server', 'patchelf'], NEEDED_AT_RUN_TIME, tree);
    await relocateErlang(tree, target);
    // The folder appears whole or not at all. Of two runs that install at once, the first wins.
    await rename(tree, target).catch((error) => {
      if (error.code !== 'ENOTEMPTY') throw error;
    });
    return version;
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

/** Makes the Erlang in `tree` run from `target`, on the libraries beside it instead of the machine's. */
async function relocateErlang(tree, target) {
  const { loader, libraries } = await findLibraries(tree);
  const searchPath = (root) => libraries.map((folder) => join(root, folder)).join(':');
  const patchelf = [join(tree, loader), '--library-path', searchPath(tree), join(tree, 'usr/bin/patchelf')];

  for (const entry of await readdir(join(tree, ERLANG), { recursive: true, withFileTypes: true })) {
    if (!entry.isFile() || !entry.parentPath.endsWith('/bin')) continue;
    const file = join(entry.parentPath, entry.name);
    const content = await readFile(file, 'latin1');
    if (content.startsWith('\x7fELF')) {
      await run(...patchelf, '--set-interpreter', join(target, loader), file);
      await run(...patchelf, '--force-rpath', '--set-rpath', searchPath(target), file);
    } else if (entry.name === 'erl') {
      const root = `ROOTDIR="${join(target, ERLANG)}"`;
      await writeFile(file, content.replaceAll(`ROOTDIR=/${ERLANG}`, root));
    }
  }
}

/** The folders of shared libraries in `tree`, and the dynamic loader, relative to it. */
async function findLibraries(tree) {
  const platform = (await readdir(join(tree, 'usr/lib'))).find((name) => name.includes('-linux-'));
  const candidates = [`usr/lib/${platform}`, `lib/${platform}`];
  const libraries = candidates.filter((folder) => existsSync(join(tree, folder)));
  for (const folder of libraries) {
    const name = (await readdir(join(tree, folder))).find((file) => file.startsWith('ld-linux'));
    if (name) return { loader: join(folder, name), libraries };
  }
  throw new Error('The packages hold no dynamic loader');
}
