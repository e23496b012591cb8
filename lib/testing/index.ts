export { MemoryBroker, type MemoryBrokerOptions } from '../memory/memory-broker.js';
