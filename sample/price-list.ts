import { Injectable } from '@nestjs/common';

/** Prices in cents. A real shop would keep them in its database. */
@Injectable()
export class PriceList {
  private readonly prices = new Map([
    ['coffee', 1250],
    ['grinder', 14_900],
  ]);

  get(item: string): number | undefined {
    return this.prices.get(item);
  }

  set(item: string, cents: number): void {
    this.prices.set(item, cents);
  }
}
