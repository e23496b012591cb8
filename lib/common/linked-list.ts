/** What an item keeps for the one list that it can be in. */
export interface Linked<T extends Linked<T>> {
  list: LinkedList<T> | undefined;
  earlier: T | undefined;
  later: T | undefined;
}

/** For items that come and go with every message, where a `Set` would hash each and keep building new tables. */
export class LinkedList<T extends Linked<T>> {
  size = 0;
  first: T | undefined = undefined;
  private last: T | undefined = undefined;

  /** The item must be in no list. */
  add(item: T): void {
    item.list = this;
    item.earlier = this.last;
    if (this.last) this.last.later = item;
    else this.first = item;
    this.last = item;
    this.size++;
  }

  /** Does nothing if the item is not in this list. */
  delete(item: T): void {
    if (item.list !== this) return;
    const { earlier, later } = item;
    if (earlier) earlier.later = later;
    else this.first = later;
    if (later) later.earlier = earlier;
    else this.last = earlier;
    item.list = undefined;
    item.earlier = undefined;
    item.later = undefined;
    this.size--;
  }

  clear(): void {
    while (this.first) this.delete(this.first);
  }

  /** In the order in which they were added. */
  toArray(): T[] {
    const items: T[] = [];
    for (let item = this.first; item; item = item.later) items.push(item);
    return items;
  }
}
