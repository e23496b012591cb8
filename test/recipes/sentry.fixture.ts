// Starts Sentry on a transport that prints each event and sends nothing, and then the recipe.
import * as Sentry from '@sentry/nestjs';

Sentry.init({
  dsn: 'http://key@127.0.0.1/1',
  transport: () => ({
    async send([, items]) {
      for (const [{ type }, event] of items) if (type === 'event') console.log(JSON.stringify(event));
      return {};
    },
    flush: async () => true,
  }),
});

await import(process.env.RECIPE!);
