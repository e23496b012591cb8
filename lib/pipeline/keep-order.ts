import { KeyedMutex, type Turn } from '../common/keyed-mutex.js';
import type { Message } from './message.js';
import { runThen, type Layer } from './plug.js';

/**
 * Two layers between which no message overtakes another of its line, however long a plug takes.
 * They cost nothing while everything between them is synchronous.
 */
export function keepOrder(lineOf: (message: Message) => string): { entrance: Layer; exit: Layer } {
  const mutex = new KeyedMutex();
  const turns = new WeakMap<Message, Turn>();
  let justPassed: Message | undefined;

  const takeTurn = (message: Message): Turn => {
    const turn = mutex.take(lineOf(message));
    turns.set(message, turn);
    return turn;
  };

  return {
    entrance: (next) => (message) => {
      if (mutex.isLocked(lineOf(message))) return runThen(next, message, takeTurn(message).release);
      const result = next(message);
      const passed = justPassed === message;
      justPassed = undefined;
      return !result || passed ? result : result.finally(takeTurn(message).release);
    },
    exit: (next) => (message) => {
      const turn = mutex.isLocked(lineOf(message)) ? turns.get(message) : undefined;
      if (!turn) {
        const result = next(message);
        justPassed = message;
        return result;
      }
      const leave = (): void | Promise<void> => {
        turn.release();
        return next(message);
      };
      return turn.ready ? turn.ready.then(leave) : leave();
    },
  };
}
