import { z } from 'zod';

export const NewOrder = z.object({
  customer: z.email(),
  item: z.string().regex(/^[a-z-]{1,40}$/),
  quantity: z.int().min(1).max(1000),
});

export const Order = NewOrder.extend({ id: z.string().regex(/^\w{1,40}$/) });
export type Order = z.infer<typeof Order>;

export const Invoice = z.object({ orderId: Order.shape.id, customer: z.email(), cents: z.int().positive() });
export type Invoice = z.infer<typeof Invoice>;

export const Price = z.object({ cents: z.int().min(1).max(1_000_000) });
