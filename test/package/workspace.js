// A folder outside the checkout, where nothing resolves by accident.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

export const ROOT = resolve(import.meta.dirname, '../..');

/** Resolves with the standard output of a command that ends well and by itself; else rejects with all it printed. */
export function run(cwd, [command, ...args], env = {}, timeout = command === 'npm' ? 600_000 : 180_000) {
  const options = {
    cwd,
    env: { ...process.env, NODE_PATH: '', NO_COLOR: '1', AMQP_URL: 'memory://', ...env },
    timeout,
    killSignal: 'SIGKILL',
  };
  return new Promise((resolve, reject) => {
    execFile(command, args, options, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      const end = error.killed ? 'did not end' : `ended with ${error.code ?? error.signal}`;
      reject(new Error(`${[command, ...args].join(' ')} ${end} in ${cwd}:\n${stdout}${stderr}`));
    }).stdin.end();
  });
}

export const npm = (cwd, ...args) =>
  run(cwd, ['npm', ...args, '--prefer-offline', '--no-audit', '--no-fund']);

export class Workspace {
  folder = realpathSync(mkdtempSync(join(tmpdir(), 'amqp-package-')));
  source = join(this.folder, 'source');

  /** Commits the working tree to a repository of its own, so that uncommitted changes are tested too. Resolves with its URL. */
  async snapshot() {
    const listed = await run(ROOT, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
    for (const file of listed.split('\0')) {
      if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(this.source, file));
    }
    const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
    const git = (...args) => run(this.source, ['git', ...settings.flatMap((one) => ['-c', one]), ...args]);
    await git('init');
    await git('add', '.');
    await git('commit', '--quiet', '--message', 'Snapshot');
    return `git+${pathToFileURL(this.source)}`;
  }

  /** Packs the snapshot with the checkout's compiler, and resolves with the tarball's path. */
  async pack() {
    symlinkSync(join(ROOT, 'node_modules'), join(this.source, 'node_modules'));
    const output = await npm(this.source, 'pack', '--pack-destination', this.folder);
    return join(this.folder, output.trim().split('\n').at(-1));
  }

  /** Copies a folder of test/package here, installs what it has locked, and resolves with its path. */
  async project(template, name = template) {
    const project = join(this.folder, name);
    cpSync(join(import.meta.dirname, template), project, { recursive: true });
    if (existsSync(join(project, 'package-lock.json'))) await npm(project, 'ci', '--ignore-scripts');
    return project;
  }

  remove() {
    rmSync(this.folder, { recursive: true, force: true });
  }
}
