// The library requires the package while this module's own import of it has yet to run.
// Nest 12 comes before it, as Node 20.19.0 would see a cycle in that too.
import '@nestjs/common';
import '@nestjs/core';
import { required } from './library.cjs';
import { Broker } from 'nestjs-amqp-broker';

console.log(required.main.Broker === Broker ? 'one copy' : 'two copies');
