export { MemoryBroker, type MemoryBrokerOptions } from '../memory/memory-broker.js';
export {
  AmqpTestKit,
  type AmqpTestKitOptions,
  type DeliverOptions,
  type DeliveryOutcome,
} from './test-kit.js';
