import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const SERVER_SUITE = /^describe(Rabbit|PrivateRabbit|Databases)\b/;
const DEFINES_NO_TEST =
  /^($|[\s)\]}`/]|(import|export|const|let|type|interface|class|function|async) |@|(before|after)(All|Each)\()/;

/** A file with any other statement at its top level is loaded, so a doubt costs only time. */
function isServerOnly(file) {
  const lines = readFileSync(file, 'utf8').split('\n');
  const statements = lines.filter((line) => !DEFINES_NO_TEST.test(line));
  return statements.length > 0 && statements.every((line) => SERVER_SUITE.test(line));
}

/** The test files under this folder in which every suite needs a server. Their imports alone take seconds. */
export function serverOnlyFiles(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : serverOnlyFiles(path);
    return path.endsWith('.test.ts') && isServerOnly(path) ? [path] : [];
  });
}
