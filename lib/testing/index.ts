export { MemoryBroker, type MemoryBrokerOptions } from '../memory/memory-broker.js';
export type { DeliverOptions, DeliveryOutcome } from './delivery.js';
export { AmqpTestKit, type AmqpTestKitOptions } from './test-kit.js';
