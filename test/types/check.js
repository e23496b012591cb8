// Prints the compiler's errors in usage.ts. Checking that file alone, and outside Jest, is several times quicker.
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const path = (name) => fileURLToPath(new URL(name, import.meta.url));
const { options } = ts.getParsedCommandLineOfConfigFile(
  path('../tsconfig.json'),
  { noImplicitAny: true },
  ts.sys,
);
const program = ts.createProgram([path('usage.ts')], options);
const usage = program.getSourceFile(path('usage.ts'));
const errors = [...program.getSyntacticDiagnostics(usage), ...program.getSemanticDiagnostics(usage)];
process.stdout.write(ts.formatDiagnostics(errors, ts.createCompilerHost(options)));
