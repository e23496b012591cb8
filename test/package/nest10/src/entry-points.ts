// Has the compiler check the declarations of every entry point.
export * as main from 'nestjs-amqp-broker';
export * as client from 'nestjs-amqp-broker/client';
export * as testing from 'nestjs-amqp-broker/testing';
export * as database from 'nestjs-amqp-broker/database';
export * as dashboard from 'nestjs-amqp-broker/dashboard';
export * as microservices from 'nestjs-amqp-broker/microservices';
