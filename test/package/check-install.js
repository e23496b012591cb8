// npm run test:package: installs the package as users do, and runs it.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { after, describe, it } from 'node:test';
import { pathToFileURL } from 'node:url';
import { namedFiles, typeScriptBlocks } from '../docs/markdown.js';
import { npm, ROOT, run, Workspace } from './workspace.js';

const NAME = 'nestjs-amqp-broker';
const EXAMPLE = typeScriptBlocks(readFileSync(join(ROOT, 'README.md'), 'utf8'))[0].code;
/** The aliases in tools/package.json: the oldest Node.js that `engines` allows, and a recent one. */
const NODES = ['20', '24'];
/** Most of them are optional peers of Nest. The tests need several times as many. */
const MOST_PACKAGES_TO_BUILD = 130;
const HAS_NODES = process.platform === 'linux' && process.arch === 'x64';

/** A step that runs once, when the first test needs it. */
function once(step) {
  let result;
  return () => (result ??= step());
}

const workspace = new Workspace();
after(() => workspace.remove());

const gitUrl = once(() => workspace.snapshot());
const tarball = once(() => gitUrl().then(() => workspace.pack()));
const tools = once(() => workspace.project('tools'));
const nest12 = once(() => app('nest12', tarball, ['readme.ts', 'readme.cts']));
const nest11 = once(() => app('nest11', tarball, ['readme.ts']));
const nest10 = once(() => app('nest10', tarball, ['readme.ts']));
const fromGit = once(() => app('nest12', gitUrl, ['readme.ts'], 'from-git'));
const vitest = once(() => install('vitest', tarball));
const bare = once(() => install('bare', tarball));

async function install(template, source, name) {
  const [project, spec] = await Promise.all([workspace.project(template, name), source()]);
  // npm passes this setting on to the npm that it starts in order to build a git dependency.
  await npm(project, 'install', spec, `--logs-dir=${join(project, '.logs')}`);
  if (template.startsWith('nest')) {
    cpSync(join(import.meta.dirname, 'mixed'), join(project, 'mixed'), { recursive: true });
  }
  return project;
}

/** Installs the package in an app, and compiles that with the README's example under these names. */
async function app(template, source, examples, name) {
  const project = await install(template, source, name);
  for (const example of examples) writeFileSync(join(project, 'src', example), EXAMPLE);
  for (const file of ['dashboard-app.ts', 'transport-app.ts'])
    cpSync(join(import.meta.dirname, file), join(project, 'src', file));
  await run(project, [process.execPath, 'node_modules/typescript/bin/tsc']);
  return project;
}

/** Writes the files that a page of the manual names. */
function writeFilesOf(page, folder) {
  for (const [name, code] of namedFiles(readFileSync(join(ROOT, 'docs', page), 'utf8'))) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), code);
  }
}

/** Runs Jest or Vitest with a report in JSON, and resolves with the names of the files that it ran. */
async function passedSpecs(project, command) {
  await run(project, [...command, '--outputFile=report.json']);
  const { testResults } = JSON.parse(readFileSync(join(project, 'report.json'), 'utf8'));
  return testResults.map(({ name }) => basename(name)).sort();
}

function itOnEachNode(title, test) {
  if (!HAS_NODES) return it(`${title}, on Node ${process.version} only`, () => test(process.execPath));
  for (const major of NODES) {
    it(`${title}, on Node ${major}`, async () => {
      const node = join(await tools(), 'node_modules', `node-${major}`, 'bin/node');
      assert.match(await run(ROOT, [node, '--version']), new RegExp(`^v${major}\\.`));
      await test(node);
    });
  }
}

function itRunsTheExample(title, project, file) {
  itOnEachNode(`runs the README's example ${title}`, async (node) => {
    const output = await run(await project(), [node, file]);
    assert.equal(output.match(/^Sending to ada@example\.com$/gm)?.length, 1, output);
    assert.doesNotMatch(output, /(WARN|ERROR)(?!.*stores nothing on disk)/);
  });
}

function itServesThePage(project) {
  it('serves the dashboard, with its script and styles, and no bundler', async () => {
    const output = await run(await project(), [process.execPath, 'dist/dashboard-app.js']);
    const { html, overview } = JSON.parse(output);
    assert.match(html, /<style>.*prefers-color-scheme.*<script>.*Preact.*Parked messages/s);
    assert.equal(overview.queues[0].name, 'orders');
    assert.ok(
      !readdirSync(join(await project(), 'node_modules')).some((name) => /esbuild|preact/.test(name)),
    );
  });
}

function itRunsTheTransport(project) {
  it('runs the transport, which sees the real error of a handler', async () => {
    const output = await run(await project(), [process.execPath, 'dist/transport-app.js']);
    assert.equal(output, '42 PermanentError: No such order\n');
  });
}

/** Runs the in-memory halves of these folders of the checkout on the Nest of a project. */
function itPassesTheSuites(project, folders) {
  it(`passes the suites in ${folders.join(', ')}`, async () => {
    const jest = [process.execPath, '--experimental-vm-modules', 'node_modules/jest/bin/jest.js'];
    const options = ['--config', 'test/package/jest.older-nest.config.js', '--runInBand'];
    await run(
      ROOT,
      [...jest, ...options, ...folders],
      { NEST_PROJECT: await project(), AMQP_URL: '' },
      600_000,
    );
  });
}

/** An ES module app with a CommonJS library, both of which use the package. */
function itMixesFormats(project) {
  const compiled = once(async () => {
    await run(await project(), [process.execPath, 'node_modules/typescript/bin/tsc', '-p', 'mixed']);
    return project();
  });
  const expected = 'different exports: none\nparked after 1 run\n';

  itOnEachNode('has one set of types, tokens and errors for ES modules and CommonJS', async (node) => {
    assert.equal(await run(await compiled(), [node, 'mixed/app.mjs']), expected);
  });

  itOnEachNode('loads when the library comes first, as one copy if Node can', async (node) => {
    const seesCycle = (await run(ROOT, [node, '--version'])) === 'v20.19.0\n';
    const output = await run(await compiled(), [node, 'mixed/library-first.mjs']);
    assert.equal(output, seesCycle ? 'two copies\n' : 'one copy\n');
  });

  it('has one set in a bundle too', async () => {
    const esbuild = join(await tools(), 'node_modules/.bin/esbuild');
    const external = ['@nestjs/*', '@opentelemetry/api', 'rxjs'].map((name) => `--external:${name}`);
    const options = ['--bundle', '--platform=node', '--outfile=bundle.cjs', ...external];
    await run(await compiled(), [esbuild, 'mixed/app.mjs', ...options]);
    assert.equal(await run(await compiled(), [process.execPath, 'bundle.cjs']), expected);
  });
}

/** Serves the installed package's in-memory broker on loopback while `test` runs. */
async function withBroker(test) {
  // By its path, because /testing needs Nest.
  const path = join(await bare(), 'node_modules', NAME, 'dist/esm/memory/memory-broker.js');
  const { MemoryBroker } = await import(pathToFileURL(path));
  const broker = new MemoryBroker();
  try {
    await test({ AMQP_URL: await broker.listen() });
  } finally {
    await broker.close();
  }
}

function contentsOf(project) {
  const folder = join(project, 'node_modules', NAME);
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((one) => one.isFile());
  const paths = files.map(({ parentPath, name }) => join(parentPath, name));
  return new Map(paths.map((path) => [path.slice(folder.length + 1), readFileSync(path, 'utf8')]));
}

/** Every package that the runs of npm which have logged to this folder have installed. */
function packagesAddedIn(folder) {
  const logs = readdirSync(folder).map((name) => readFileSync(join(folder, name), 'utf8'));
  return Array.from(logs.join('\n').matchAll(/ silly ADD node_modules\/(\S+)/g), ([, name]) => name);
}

describe('The package', { concurrency: 2 }, () => {
  // First, because it takes longest: npm has to build the package.
  describe('from a git URL', { concurrency: 1 }, () => {
    itRunsTheExample('in a Nest 12 app', fromGit, 'dist/readme.js');
    itServesThePage(fromGit);

    it('installs only what the build needs', async () => {
      const fetched = packagesAddedIn(join(await fromGit(), '.logs'));
      assert.ok(fetched.includes('preact'), "npm's logs do not show the packages of the build");
      const advice = 'Development packages belong in test/package.json, unless the build needs them.';
      assert.ok(
        fetched.length <= MOST_PACKAGES_TO_BUILD,
        `It installs ${fetched.length} packages. ${advice}`,
      );
      assert.deepEqual(
        fetched.filter((name) => ['jest', 'eslint', 'prettier'].includes(name)),
        [],
      );
    });

    it('is the same as from the tarball', async () => {
      const [built, packed] = [contentsOf(await fromGit()), contentsOf(await nest12())];
      assert.deepEqual([...built.keys()].sort(), [...packed.keys()].sort());
      for (const [path, text] of packed) assert.equal(built.get(path), text, `${path} differs`);
    });
  });

  describe('as a tarball', { concurrency: 1 }, () => {
    it('is clean under publint', async () => {
      const output = await run(await tools(), [
        'node_modules/.bin/publint',
        'run',
        await tarball(),
        '--strict',
      ]);
      assert.match(output, /All good/);
    });

    it('is clean under arethetypeswrong', async () => {
      const output = await run(await tools(), ['node_modules/.bin/attw', await tarball()]);
      assert.match(output, /No problems found/);
    });

    it('gives no warning at install', async () => {
      const project = await workspace.project('bare', 'quiet');
      const script = 'npm install "$0" --prefer-offline --no-audit --no-fund 2>&1';
      const output = await run(project, ['sh', '-c', script, await tarball()]);
      assert.match(output, /added \d+ packages/);
      assert.doesNotMatch(output, /warn/i);
    });

    it('holds the build and the manual, and nothing else', async () => {
      const tops = [...contentsOf(await bare()).keys()].map((path) => path.split('/')[0]);
      assert.deepEqual(new Set(tops), new Set(['LICENSE', 'README.md', 'dist', 'docs', 'package.json']));
    });
  });

  describe('in a Nest 12 app', { concurrency: 1 }, () => {
    itRunsTheExample('as an ES module', nest12, 'dist/readme.js');
    itRunsTheExample('as CommonJS', nest12, 'dist/readme.cjs');
    itMixesFormats(nest12);
    itServesThePage(nest12);
    itRunsTheTransport(nest12);

    itOnEachNode('starts each delivery in an empty async context', async (node) => {
      assert.equal(await run(await nest12(), [node, 'contexts.js']), '0 of 20\n');
    });
  });

  describe('in a Nest 11 app with `moduleResolution: node`', { concurrency: 1 }, () => {
    itRunsTheExample('as CommonJS', nest11, 'dist/readme.js');
    itMixesFormats(nest11);
    itServesThePage(nest11);
    itRunsTheTransport(nest11);
    itPassesTheSuites(nest11, ['test/microservices/']);

    itOnEachNode('passes its tests under plain Jest', async (node) => {
      writeFilesOf('recipes/unit-tests.md', await nest11());
      const specs = await passedSpecs(await nest11(), [
        node,
        'node_modules/jest/bin/jest.js',
        '--runInBand',
        '--json',
      ]);
      assert.deepEqual(specs, ['invoices.spec.ts', 'kit.spec.ts', 'nest.spec.ts']);
    });
  });

  describe('in a Nest 10 app', { concurrency: 1 }, () => {
    itRunsTheExample('as CommonJS', nest10, 'dist/readme.js');
    itServesThePage(nest10);
    itRunsTheTransport(nest10);
    itPassesTheSuites(nest10, ['test/nest/', 'test/microservices/', 'test/broker/lifecycle']);
  });

  describe('under Vitest', () => {
    it('passes the tests of the tutorial and of the recipe', async () => {
      const project = await vitest();
      for (const page of ['guides/tutorial.md', 'recipes/unit-tests.md']) writeFilesOf(page, project);
      const options = ['--globals', '--testTimeout=60000', '--hookTimeout=60000', '--reporter=json'];
      const specs = await passedSpecs(project, [
        process.execPath,
        'node_modules/vitest/vitest.mjs',
        'run',
        ...options,
      ]);
      assert.deepEqual(specs, ['billing.spec.ts', 'invoices.spec.ts']);
      assert.ok(!readdirSync(join(project, 'node_modules/@nestjs')).includes('microservices'));
    });
  });

  describe('with no Nest', { concurrency: 1 }, () => {
    it('brings only what the command line needs', async () => {
      const installed = readdirSync(join(await bare(), 'node_modules')).filter((name) => name[0] !== '.');
      assert.deepEqual(installed.sort(), [NAME, 'rxjs', 'tslib', 'valibot']);
    });

    itOnEachNode('sends and receives through /client, imported and required', (node) =>
      withBroker(async (env) => {
        assert.equal(await run(await bare(), [node, 'client.js'], env), 'import: hello\nrequire: hello\n');
      }),
    );

    it('has a command that shows its help and its version', async () => {
      const ask = async (option) => run(await bare(), [join('node_modules/.bin', NAME), option]);
      const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
      assert.equal(await ask('--version'), `${version}\n`);
      const help = await ask('--help');
      for (const command of ['peek', 'publish', 'tail', 'purge', 'errors'])
        assert.match(help, RegExp(command));
    });

    itOnEachNode('publishes and peeks from the command line', (node) =>
      withBroker(async (env) => {
        const cli = async (...args) =>
          run(await bare(), [node, join('node_modules/.bin', NAME), ...args], env);
        await run(await bare(), [node, 'client.js'], env);
        await cli('publish', 'greetings', '{"to":"ada"}');
        assert.match(await cli('peek', 'greetings'), /"to":\s*"ada"/);
      }),
    );
  });
});
