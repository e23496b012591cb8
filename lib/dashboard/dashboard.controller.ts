import { Controller, Get, Inject, Post, Req, Res, UseGuards, type Type } from '@nestjs/common';
import { ConfigError } from '../protocol/errors.js';
import type { AmqpDashboardGuards } from './dashboard.options.js';
import { DashboardService, type PlatformRequest, type PlatformResponse } from './dashboard.service.js';

/** A class for each page, since Nest keeps a controller's path and guards on its class. */
export function createController({ guards = [], decorators = [] }: AmqpDashboardGuards): Type {
  @Controller()
  @UseGuards(...guards)
  class AmqpDashboardController {
    constructor(@Inject(DashboardService) private readonly service: DashboardService) {}

    @Get(['', 'api/:call'])
    read(@Req() request: PlatformRequest, @Res() response: PlatformResponse): Promise<void> {
      return this.service.handle(request, response);
    }

    @Post('api/:call')
    change(@Req() request: PlatformRequest, @Res() response: PlatformResponse): Promise<void> {
      return this.service.handle(request, response);
    }
  }
  decorate(AmqpDashboardController, decorators);
  return AmqpDashboardController;
}

/** Many guards look for their metadata only on the handler, so it gets a copy. Nest's own keys would apply twice. */
function decorate(
  controller: Type<Record<'read' | 'change', object>>,
  decorators: readonly ClassDecorator[],
): void {
  if (!Array.isArray(decorators) || !decorators.every((one) => typeof one === 'function'))
    throw new ConfigError(
      'The decorators of AmqpDashboardModule must be a list of decorators, such as [Public()].',
    );
  const before = new Set<unknown>(Reflect.getOwnMetadataKeys(controller));
  const { read, change } = controller.prototype as Record<'read' | 'change', object>;
  for (const decorator of decorators as ClassDecorator[]) decorator(controller);
  for (const key of Reflect.getOwnMetadataKeys(controller) as unknown[]) {
    if (before.has(key) || String(key).startsWith('__')) continue;
    for (const handler of [read, change])
      Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, controller), handler);
  }
}
