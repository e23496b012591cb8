import { holdsWaiting, roleOf, type ListedQueue } from '../management/queues.js';
import type { Finding } from './finding.js';

/** Checks the retry and delay queues themselves, whatever the policies are. */
export function checkWaitingQueues(queues: readonly ListedQueue[]): Finding[] {
  // The retry queues of a temporary route are classic on purpose, and end with their connection.
  const classic = queues.filter(
    ({ name, type, exclusive }) => type === 'classic' && !exclusive && roleOf(name).role === 'retry',
  );
  const heldUp = queues.filter(
    ({ name, messages_dlx: held }) => Boolean(held) && holdsWaiting(roleOf(name).role),
  );
  return [
    ...warning(
      classic,
      'These retry queues are classic queues, as releases before 0.3 declared them. They lose a retry that falls due while its queue is full or unavailable. Delete each while it is empty, and the app declares a quorum queue in its place.',
    ),
    ...warning(
      heldUp,
      'These queues hold messages that are due, and that their destination has not taken. If that lasts, the destination is full, unavailable or deleted. RabbitMQ offers such messages again every 180 seconds.',
    ),
  ];
}

function warning(queues: readonly ListedQueue[], message: string): Finding[] {
  return queues.length > 0 ? [{ level: 'warning', message, queues: queues.map(({ name }) => name) }] : [];
}
