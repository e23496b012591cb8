import { randomBytes } from 'node:crypto';
import { BadRequestException, Body, Controller, HttpCode, Logger, Param, Post, Put } from '@nestjs/common';
import { Broker } from 'nestjs-amqp-broker';
import { z } from 'zod';
import { PriceList } from './price-list.js';
import { NewOrder, Price, type Order } from './schemas.js';

@Controller()
export class ShopController {
  private readonly logger = new Logger('Shop');

  constructor(
    private readonly broker: Broker,
    private readonly prices: PriceList,
  ) {}

  /** Answers only when the broker has the order. */
  @Post('orders')
  @HttpCode(202)
  async place(@Body() body: unknown): Promise<Order> {
    const order = { id: randomBytes(4).toString('hex'), ...checked(NewOrder, body) };
    this.logger.log(`Order ${order.id}: ${order.quantity} x ${order.item} for ${order.customer}`);
    await this.broker.publish('orderPlaced', order, { messageId: order.id });
    return order;
  }

  @Put('prices/:item')
  @HttpCode(204)
  setPrice(@Param('item') item: string, @Body() body: unknown): void {
    this.prices.set(checked(NewOrder.shape.item, item), checked(Price, body).cents);
  }
}

function checked<T>(schema: z.ZodType<T>, input: unknown): T {
  const result = schema.safeParse(input);
  if (!result.success) throw new BadRequestException(z.prettifyError(result.error));
  return result.data;
}
