// npm run test:api: compares the public API with its committed report, and checks its JSDoc and types.
// npm run api:update: writes the report first.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { emitDeclarations, ROOT } from './declarations.js';
import { readPublicApi } from './public-api.js';

const REPORT = 'test/package/api-report.txt';

const { report, problems, exports } = readPublicApi(emitDeclarations());
if (process.argv.includes('--update')) writeFileSync(join(ROOT, REPORT), report);

if (readFileSync(join(ROOT, REPORT), 'utf8').replaceAll('\r\n', '\n') !== report) {
  const stdio = ['pipe', 'inherit', 'inherit'];
  spawnSync('diff', ['-u', REPORT, '-'], { cwd: ROOT, input: report, stdio });
  problems.push(`The public API differs from ${REPORT}. If that is meant, run \`npm run api:update\`.`);
}

for (const problem of problems) console.error(problem);
console.log(`${exports} exports: ${problems.length} problems`);
process.exitCode = problems.length > 0 ? 1 : 0;
