import { Injectable } from '@nestjs/common';

const REVIEWED_FROM = 10_000;

/** Stands in for a payment provider, which puts off the first try at any charge of 100 EUR or more. */
@Injectable()
export class PaymentGateway {
  private readonly reviewed = new Set<string>();

  /** A message can arrive twice, so a real provider would get `orderId` as its idempotency key. */
  async charge(orderId: string, cents: number): Promise<void> {
    if (cents < REVIEWED_FROM || this.reviewed.has(orderId)) return;
    this.reviewed.add(orderId);
    throw new Error('The payment is under review');
  }
}
