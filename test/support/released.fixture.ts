import { AmqpModule } from 'nestjs-amqp-broker';
import { pgDatabase } from 'nestjs-amqp-broker/database';
import { loadReleased } from './released.js';

const [main, database] = [await loadReleased(), await loadReleased('database')];
console.log(`released: ${main.AmqpModule === AmqpModule}, ${database.pgDatabase === pgDatabase}`);
