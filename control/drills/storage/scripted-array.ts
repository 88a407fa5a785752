import { didYouMean } from '../../../conf/text/diagnostic.js';
import { sleep, systemClock, type Timer } from '../../../core/runtime/environment.js';
import { invalid } from '../../../core/runtime/errors.js';
import { AluaDisk, type Controllers, type PortState } from './alua-disk.js';
import { IscsiPort } from './iscsi-port.js';
import type { Storage } from './storage.js';

const KINDS: Record<string, string> = { alua: 'optimized,non-optimized', 'active-passive': 'optimized,standby' };
const HOME_STATES = ['optimized', 'non-optimized', 'standby'] as const;
const MAX_CONTROLLERS = 8;

/** The states of an array's controllers, from the name of a kind or from a list. */
export function parseArray(text: string): PortState[] {
  const words = (Object.hasOwn(KINDS, text) ? KINDS[text]! : text).split(',');
  const states = words.flatMap((word) => HOME_STATES.find((state) => state === word) ?? []);
  if (
    states.length === words.length &&
    states.length >= 2 &&
    states.length <= MAX_CONTROLLERS &&
    states[0] === 'optimized'
  )
    return states;
  const forms = `use alua, active-passive, or the states of 2 to ${MAX_CONTROLLERS} controllers, beginning with optimized, as in ${HOME_STATES.join()}`;
  throw invalid(`--array "${text}" is no array; ${didYouMean(text, Object.keys(KINDS), forms)}`);
}

/**
 * An iSCSI array with ALUA. The paths are dealt out to its controllers in turn, and the disk is at home on the first.
 * An array with a controller on standby leaves it to the host to switch that one on. Any other switches by itself.
 */
export class ScriptedArray implements Storage, Controllers {
  states: readonly PortState[];
  readonly hostsMaySwitch: boolean;
  /** Told of each change of the states. */
  onChange: (states: readonly PortState[]) => void = () => {};
  private readonly disk: AluaDisk;
  private readonly ports: Map<string, IscsiPort>;
  private readonly droppingWrites = new Set<string>();
  private isHomeDown = false;
  /** How long a switch takes that the host asks for. */
  private switchMs = 0;
  private transition: Timer | undefined;
  private coming: readonly PortState[] | undefined;

  constructor(
    private readonly home: readonly PortState[],
    paths: readonly string[],
    bytes: number,
  ) {
    this.states = home;
    this.hostsMaySwitch = home.includes('standby');
    this.disk = new AluaDisk(bytes, this);
    const portFor = (path: string, index: number): IscsiPort =>
      new IscsiPort(() => this.disk.newSession(index % home.length, () => this.droppingWrites.has(path)));
    this.ports = new Map(paths.map((path, index) => [path, portFor(path, index)]));
  }

  /** Those of the first controller. */
  get homePaths(): string[] {
    return [...this.ports.keys()].filter((_, index) => index % this.home.length === 0);
  }

  async start(): Promise<void> {
    await Promise.all([...this.ports.values()].map((port) => port.listen()));
  }

  uriOf(path: string): string {
    return this.ports.get(path)!.uri;
  }

  isRunning(path: string): boolean {
    return this.ports.get(path)!.isUp;
  }

  async kill(path: string): Promise<void> {
    this.ports.get(path)!.unplug();
  }

  async restart(path: string, dropsWrites = false): Promise<void> {
    await this.kill(path);
    this.droppingWrites[dropsWrites ? 'add' : 'delete'](path);
    this.ports.get(path)!.isUp = true;
  }

  setFrozen(path: string, isFrozen: boolean): void {
    this.ports.get(path)!.setFrozen(isFrozen);
  }

  async content(): Promise<Buffer> {
    return this.disk.bytes;
  }

  async close(): Promise<void> {
    this.transition?.cancel();
    for (const port of this.ports.values()) port.close();
  }

  activate(controller: number): void {
    if (this.states[controller] === 'standby') this.change(this.ownedBy(controller), this.switchMs);
  }

  /** The first controller goes down. Its partner needs `ms` to take the disk, from now or from when the host asks. */
  async failOver(ms: number): Promise<void> {
    this.isHomeDown = true;
    this.switchMs = ms;
    await Promise.all(this.homePaths.map((path) => this.kill(path)));
    if (this.home[1] === 'standby') this.change(this.states.with(0, 'unavailable'), 0);
    else await this.settle(this.ownedBy(1), ms);
  }

  /** The first controller returns. It takes the disk back in `ms`, or waits on standby until the host asks. */
  async giveBack(ms: number): Promise<void> {
    if (!this.isHomeDown) return;
    this.isHomeDown = false;
    this.switchMs = ms;
    await Promise.all(this.homePaths.map((path) => this.restart(path)));
    if (this.home[1] === 'standby') await this.settle(this.finalStates.with(0, 'standby'), 0);
    else await this.settle(this.home, ms);
  }

  /** Every controller is in transition for a while, and then as it was. */
  pause(ms: number): Promise<void> {
    return this.settle(this.finalStates, ms);
  }

  setState(path: string, state: PortState): void {
    this.change(this.finalStates.with([...this.ports.keys()].indexOf(path) % this.home.length, state), 0);
  }

  /** Undoes what the steps did. A disk that the host has moved stays where it is. */
  async repair(): Promise<void> {
    await this.giveBack(0);
    const owner = this.finalStates.indexOf('optimized');
    const wanted = this.home[owner] === 'standby' ? this.ownedBy(owner) : this.home;
    if (wanted.join() !== this.finalStates.join()) this.change(wanted, 0);
  }

  /** As they are once the transition that is under way has ended. */
  private get finalStates(): readonly PortState[] {
    return this.coming ?? this.states;
  }

  private ownedBy(owner: number): PortState[] {
    return this.home.map((state, controller) => {
      if (controller === owner) return 'optimized';
      if (controller === 0 && this.isHomeDown) return 'unavailable';
      return owner === 0 || state !== 'optimized' ? state : this.home[owner]!;
    });
  }

  private async settle(states: readonly PortState[], ms: number): Promise<void> {
    this.change(states, ms);
    await sleep(systemClock, ms);
  }

  private change(states: readonly PortState[], ms: number): void {
    this.transition?.cancel();
    this.coming = ms > 0 ? states : undefined;
    this.states = states.map((state) => (ms > 0 && state !== 'unavailable' ? 'transitioning' : state));
    this.onChange(this.states);
    if (ms > 0) this.transition = systemClock.after(ms, () => this.change(states, 0));
  }
}
