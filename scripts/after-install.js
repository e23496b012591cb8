// The hook `postprepare`. At this point npm has installed only what the build needs: see .npmrc.
const { env } = process;

// npm sets this variable while it builds a dependency that comes from a git URL.
const isDependency = Boolean(env._PACOTE_NO_PREPARE_);
// npm sets this variable under `--omit=dev`.
const isProduction = env.NODE_ENV === 'production';
// These commands build in the hook `prepack`, and so does pnpm for a dependency that comes from a git URL.
const buildsElsewhere = ['pack', 'publish'].includes(env.npm_command) || Boolean(env.PNPM_SCRIPT_SRC_DIR);

if (!buildsElsewhere) {
  if (!isDependency && !isProduction) await import('./ensure-installed.js');
  // The tests run from lib/, so `npm ci` does without the build.
  if (env.npm_command !== 'ci') await import('./build.js');
}
