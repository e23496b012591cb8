import { Controller, Get, Inject, Post, Req, Res, UseGuards, type Type } from '@nestjs/common';
import type { AmqpDashboardGuards } from './dashboard.options.js';
import { DashboardService, type PlatformRequest, type PlatformResponse } from './dashboard.service.js';

/** A class for each page, since Nest keeps a controller's path and guards on its class. */
export function createController({ guards = [] }: AmqpDashboardGuards): Type {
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
  return AmqpDashboardController;
}
