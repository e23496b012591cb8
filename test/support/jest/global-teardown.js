export default async function globalTeardown() {
  if (!globalThis.sharedRabbit) return;
  await globalThis.sharedRabbit.close();
  // Watch mode runs the setup again in this process.
  delete globalThis.sharedRabbit;
  delete process.env.TEST_AMQP_URL;
}
