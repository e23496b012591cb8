// A shared library that is still built as CommonJS.
import { Injectable, Module } from '@nestjs/common';
import { AmqpModule, Broker, PermanentError, Subscribe } from 'nestjs-amqp-broker';
import main = require('nestjs-amqp-broker');
import client = require('nestjs-amqp-broker/client');
import testing = require('nestjs-amqp-broker/testing');

export const required = { main, client, testing };

@Injectable()
export class Jobs {
  runs = 0;

  constructor(readonly broker: Broker) {}

  @Subscribe('jobs', { retry: { delay: 1 } })
  run(): void {
    this.runs++;
    throw new PermanentError('No such job');
  }
}

@Module({ imports: [AmqpModule.forFeature({})], providers: [Jobs] })
export class JobsModule {}
