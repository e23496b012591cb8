import { KeyedMutex } from '../common/keyed-mutex.js';
import type { Message } from './message.js';
import { runThen, type Layer } from './plug.js';

interface Place {
  ahead: Promise<void> | undefined;
  letGo: () => void;
}

/**
 * Two layers between which no message overtakes another of its line, however long a plug takes.
 * They cost nothing while everything between them is synchronous.
 */
export function keepOrder(lineOf: (message: Message) => string): { entrance: Layer; exit: Layer } {
  const turns = new KeyedMutex();
  const places = new WeakMap<Message, Place>();
  let anyPlaced = false;
  let justPassed: Message | undefined;

  const place = (message: Message, ahead: Promise<void> | undefined): (() => void) => {
    const letGo = turns.hold(lineOf(message));
    places.set(message, { ahead, letGo });
    anyPlaced = true;
    return letGo;
  };

  return {
    entrance: (next) => (message) => {
      const ahead = turns.ahead(lineOf(message));
      if (ahead) return runThen(next, message, place(message, ahead));
      const result = next(message);
      const passed = justPassed === message;
      justPassed = undefined;
      return !result || passed ? result : result.finally(place(message, undefined));
    },
    exit: (next) => (message) => {
      const own = anyPlaced ? places.get(message) : undefined;
      if (!own) {
        const result = next(message);
        justPassed = message;
        return result;
      }
      const leave = (): void | Promise<void> => {
        own.letGo();
        return next(message);
      };
      return own.ahead ? own.ahead.then(leave) : leave();
    },
  };
}
