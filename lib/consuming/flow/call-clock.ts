/** Adds up the time of handler calls without keeping anything for each: it weighs each moment by the calls that run. */
export class CallClock {
  /** How many calls have ended. */
  calls = 0;
  /** The milliseconds that all calls had run for when the last one began or ended. */
  busy = 0;
  private changedAt = performance.now();

  /** To be called just before a call begins or ends, with the number of calls that have run until then. */
  advance(running: number, ended: 0 | 1): void {
    const now = performance.now();
    this.busy += running * (now - this.changedAt);
    this.changedAt = now;
    this.calls += ended;
  }
}
