// One consuming process. It reports how many messages it has handled.
import { setTimeout as sleep } from 'node:timers/promises';
import { startApp } from './app.js';

const { url, queue, type, handlerTime, route } = JSON.parse(process.argv[2]);
const { broker, close } = await startApp({ url, announce: true, topology: { queueType: type } });
let handled = 0;

async function handle() {
  if (handlerTime > 0) await sleep(handlerTime);
  handled++;
}

const orderBy = route.ordered ? ({ body }) => body.key : undefined;
await broker.subscribe(queue, handle, { ...route.options, orderBy });
const reporting = setInterval(() => process.send(handled), 20);
process.once('message', async () => {
  clearInterval(reporting);
  await close();
  process.disconnect();
});
