// Decorator syntax, spelt out for plain JavaScript.
import 'reflect-metadata';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

export const APP_OPTIONS = { logger: ['error', 'warn'], abortOnError: false };

/** A class whose one method is `handle`, under `decorator`. */
export function handlerClass(decorator, handle) {
  class Handler {
    handle(body) {
      return handle(body);
    }
  }
  decorateHandle(Handler, decorator);
  Injectable()(Handler);
  return Handler;
}

/** Applies a method decorator to the `handle` method of a class. */
export function decorateHandle({ prototype }, decorator) {
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'handle');
  Object.defineProperty(prototype, 'handle', Reflect.decorate([decorator], prototype, 'handle', descriptor));
}

export function moduleClass(metadata) {
  class AppModule {}
  Module(metadata)(AppModule);
  return AppModule;
}

export function startApp(metadata) {
  return NestFactory.createApplicationContext(moduleClass(metadata), APP_OPTIONS);
}
