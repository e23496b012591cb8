/** Compares the committed orders with their invoices and mails. Each is a list of order ids. */
export function checkBooks({ orders, invoices, mails }) {
  const placed = new Set(orders);
  const problems = {};
  for (const [verb, entries] of Object.entries({ billed: invoices, mailed: mails })) {
    const counts = new Map();
    for (const id of entries) counts.set(id, (counts.get(id) ?? 0) + 1);
    problems[`never ${verb}`] = orders.filter((id) => !counts.has(id));
    problems[`${verb} more than once`] = orders.filter((id) => counts.get(id) > 1);
    problems[`${verb} without an order`] = [...counts.keys()].filter((id) => !placed.has(id));
  }
  const failures = Object.entries(problems)
    .filter(([, ids]) => ids.length > 0)
    .map(([kind, ids]) => `${ids.length} ${kind}, such as ${ids.slice(0, 3).join(', ')}`);
  if (orders.length === 0) failures.push('no order was placed');
  return { failures, orders: orders.length, invoices: invoices.length, mails: mails.length };
}
