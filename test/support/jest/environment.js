import { constants, createContext } from 'node:vm';
import { ModernFakeTimers } from '@jest/fake-timers';
import { ModuleMocker } from 'jest-mock';
import { installCommonGlobals } from 'jest-util';

/** Node's modules make these, so a test must see Node's classes and not those of its own context. */
const SHARED_CLASSES = ['ArrayBuffer', 'Uint8Array'];

/**
 * Like Jest's environment `node`, but with an ordinary global object. In Jest's own, each use of a global such as
 * `Promise` or `Math` passes through a proxy and takes over twenty times as long.
 */
export default class PlainGlobalEnvironment {
  fakeTimers = null;

  constructor({ projectConfig }) {
    const global = createContext(constants.DONT_CONTEXTIFY);
    for (const name of Object.getOwnPropertyNames(globalThis)) {
      if (!(name in global) || SHARED_CLASSES.includes(name)) lend(global, name);
    }
    global.global = global;
    global.Symbol.dispose ??= Symbol.dispose;
    global.Symbol.asyncDispose ??= Symbol.asyncDispose;
    global.Error.stackTraceLimit = 25;
    this.global = installCommonGlobals(global, projectConfig.globals, 'off');
    this.moduleMocker = new ModuleMocker(global);
    this.fakeTimersModern = new ModernFakeTimers({ config: projectConfig, global });
  }

  async setup() {}

  async teardown() {
    this.fakeTimersModern.dispose();
    this.isTornDown = true;
  }

  exportConditions() {
    return ['node', 'node-addons'];
  }

  getVmContext() {
    return this.isTornDown ? null : this.global;
  }
}

/** Some of Node's globals load a module when they are first read, so each is copied only then. */
function lend(global, name) {
  const set = (value) => Object.defineProperty(global, name, { value, writable: true, configurable: true });
  const get = () => set(globalThis[name])[name];
  Object.defineProperty(global, name, { get, set, configurable: true });
}
