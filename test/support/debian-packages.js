// Unpacks packages of any Debian suite into a folder. It needs no root, and changes nothing on the machine.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';

export async function run(command, ...args) {
  const env = { ...process.env, LC_ALL: 'C' };
  return (await promisify(execFile)(command, args, { env, maxBuffer: 2 ** 26 })).stdout;
}

/**
 * The Debian mirror among apt's sources. apt reads them itself, so both formats count.
 *
 * @param {string[]} [aptOptions] Options that point apt at other sources than the machine's.
 */
export async function debianMirror(aptOptions = []) {
  const format = ['--no-release-info', '--format', '$(REPO_URI) $(RELEASE) $(COMPONENT)'];
  const listing = await run('apt-get', ...aptOptions, 'indextargets', ...format);
  const sources = listing.split('\n').map((line) => line.split(' '));
  const mainSources = sources.filter(([, , component]) => component === 'main');
  const hasSuite = (uri, suite) => mainSources.some((source) => source[0] === uri && source[1] === suite);
  // Vendors name their suites after Debian's, but only a mirror has the updates beside them.
  const mirror =
    mainSources.find(([uri, suite]) => hasSuite(uri, `${suite}-updates`)) ??
    mainSources.find(([uri]) => uri.endsWith('/debian/'));
  if (!mirror) throw new Error("apt's sources name no Debian mirror");
  return mirror[0];
}

/** Reads the index of `suite`, keeping apt's state in `folder`. */
export async function openSuite(suite, folder) {
  if (!existsSync(KEYRING)) throw new Error(`${KEYRING} is missing: install debian-archive-keyring`);
  const archives = join(folder, 'archives');
  for (const name of ['lists/partial', 'archives/partial', 'empty']) {
    await mkdir(join(folder, name), { recursive: true });
  }
  const source = `deb [signed-by=${KEYRING}] ${await debianMirror()} ${suite} main\n`;
  await writeFile(join(folder, 'sources.list'), source);
  await writeFile(join(folder, 'status'), '');
  // The hooks of the machine would clean up the machine's own cache.
  await writeFile(join(folder, 'apt.conf'), '#clear APT::Update;\n');
  const settings = {
    'Dir::Etc::SourceList': join(folder, 'sources.list'),
    'Dir::Etc::SourceParts': join(folder, 'empty'),
    'Dir::Etc::Preferences': join(folder, 'preferences'),
    'Dir::Etc::PreferencesParts': join(folder, 'empty'),
    'Dir::State': folder,
    'Dir::State::Status': join(folder, 'status'),
    'Dir::Cache': folder,
    'APT::Default-Release': '',
    'Acquire::Retries': 3,
  };
  const options = Object.entries(settings).flatMap(([key, value]) => ['-o', `${key}=${value}`]);
  options.push('-c', join(folder, 'apt.conf'));
  await run('apt-get', ...options, '-qq', '--error-on=any', 'update');

  return {
    /** The upstream version of a package, or `undefined` if the suite lacks it. */
    async versionOf(name) {
      const policy = await run('apt-cache', ...options, 'policy', name);
      return /Candidate: (?:\d+:)?([\d.]+)/.exec(policy)?.[1];
    },
    /** Downloads `names` with all they depend on, and unpacks into `target` those that match `wanted`. */
    async unpack(names, wanted, target) {
      const install = ['-qq', '--yes', '--download-only', '--no-install-recommends', 'install'];
      await run('apt-get', ...options, ...install, ...names);
      for (const file of await readdir(archives)) {
        if (wanted.test(file)) await run('dpkg-deb', '--extract', join(archives, file), target);
      }
      await rm(folder, { recursive: true });
    },
  };
}
