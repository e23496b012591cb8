export default async function globalTeardown() {
  await Promise.all([globalThis.withdrawSharedRabbit?.(), globalThis.withdrawSharedDatabases?.()]);
}
