import type { Action, Step } from './scenario.js';

/** The steps that begin each kind of fault, and those that end it. */
const KINDS: readonly { begins: readonly Action[]; ends: readonly Action[] }[] = [
  { begins: ['kill', 'drop-writes', 'failover'], ends: ['restart', 'giveback'] },
  { begins: ['freeze'], ends: ['thaw', 'restart'] },
  { begins: ['slow', 'flap', 'errors'], ends: ['clear'] },
  { begins: ['transition'], ends: ['transition'] },
  { begins: ['state'], ends: ['state'] },
];
/** After these a map may rightly lose the path. */
const HARMS: readonly Action[] = ['kill', 'freeze', 'flap', 'drop-writes', 'failover'];

export function isHarm({ action, state }: Step): boolean {
  return HARMS.includes(action) || state === 'unavailable';
}

/** What a scenario has done to the paths, and so which requests met a fault, and which failures the file asked for. */
export class FaultLog {
  excused = 0;
  /** For each kind: the paths that have it, and whether it harms them. */
  private readonly faults = KINDS.map((kind) => ({ ...kind, paths: new Map<string, boolean>() }));
  /** An outage begins when the last path is harmed, and ends when a repaired one serves. */
  private outage: { fromMs: number; toMs: number } | undefined;
  private faultySince: number | undefined;
  private faultyMs = 0;
  private served = 0;

  /** `queueMs` is how long the file lets requests wait for a path. */
  constructor(
    private readonly paths: readonly string[],
    private readonly queueMs: number,
    private readonly now: () => number,
  ) {}

  get hadOutage(): boolean {
    return this.outage !== undefined;
  }

  get hasHarm(): boolean {
    return this.paths.some((path) => this.isHarmed(path));
  }

  /** The requests that succeeded in each second of a fault. Null if there was none. */
  get throughput(): number | null {
    return this.faultyMs > 0 ? (1000 * this.served) / this.faultyMs : null;
  }

  /** Call before a step is carried out. What is served while a repair is under way does not count as served under the fault. */
  begin(step: Step, names: readonly string[]): void {
    const isAvailable = step.state === 'optimized' || step.state === 'non-optimized';
    for (const { begins, ends, paths } of this.faults) {
      if (begins.includes(step.action) && !isAvailable) {
        for (const name of names) paths.set(name, isHarm(step));
        this.faultySince ??= this.now();
      } else if (ends.includes(step.action)) this.remove(paths, names);
    }
    if (this.outage?.toMs !== Infinity && this.paths.every((path) => this.isHarmed(path)))
      this.outage = { fromMs: this.now(), toMs: Infinity };
  }

  /** Call after it. Returns whether it was a repair. */
  end(step: Step, names: readonly string[]): boolean {
    const ended = this.faults.filter(({ ends }) => ends.includes(step.action));
    if (step.action === 'transition') for (const { paths } of ended) this.remove(paths, names);
    return ended.length > 0 && !isHarm(step);
  }

  endAll(): void {
    for (const { paths } of this.faults) paths.clear();
    if (this.faultySince !== undefined) this.faultyMs += this.now() - this.faultySince;
    this.faultySince = undefined;
  }

  noteServing(path: string): void {
    if (this.outage?.toMs === Infinity && !this.isHarmed(path)) this.outage.toMs = this.now();
  }

  noteRequest(tookMs: number, hasSucceeded: boolean): void {
    const { outage } = this;
    const now = this.now();
    if (hasSucceeded) this.served += Number(this.faultySince !== undefined);
    else if (outage && now >= outage.fromMs + this.queueMs && now - tookMs <= outage.toMs) this.excused++;
  }

  private remove(paths: Map<string, boolean>, names: readonly string[]): void {
    for (const name of names) paths.delete(name);
    if (this.faults.every((kind) => kind.paths.size === 0)) this.endAll();
  }

  private isHarmed(path: string): boolean {
    return this.faults.some(({ paths }) => paths.get(path));
  }
}
