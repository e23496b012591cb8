#!/usr/bin/env node
import { run } from './run.js';
import { Terminal } from './terminal.js';

const terminal = new Terminal(process);
// A second signal finds no listener and ends the process, which loses nothing either.
for (const signal of ['SIGINT', 'SIGTERM'] as const) process.once(signal, () => terminal.interrupt(signal));

void run(process.argv.slice(2), process.env, terminal).then((exitCode) => {
  process.exitCode = exitCode;
  // Output that nobody reads would keep the process alive.
  if (terminal.interruption) setTimeout(() => process.exit(), 500).unref();
});
