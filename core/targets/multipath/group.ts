import type { PathLoad, Selector, SelectorHost, SelectorType } from '../../../selectors/index.js';
import type { PathDevice } from '../../block/block-device.js';
import { maskText } from '../../target-api/cpu-mask.js';
import { invariant } from '../../runtime/invariant.js';

export interface Path extends PathLoad {
  /** Its name, file or URI. */
  readonly label: string;
  readonly device: PathDevice;
  readonly repeatCount: number;
  inFlight: number;
  inFlightBytes: number;
  active: boolean;
  failures: number;
}

/** A priority group: paths that share the load under one selector. */
export class Group {
  /** Used only when no other group has a live path. */
  disabled = false;
  /** Least recently chosen first. */
  private readonly live: Path[];
  private readonly selector: Selector;
  private repeatsLeft = 0;

  constructor(
    private readonly type: SelectorType,
    private readonly selectorArguments: readonly string[],
    readonly paths: readonly Path[],
    host: SelectorHost,
  ) {
    this.selector = type.create(selectorArguments, host, paths);
    this.live = [...paths];
  }

  get usable(): boolean {
    return this.live.length > 0;
  }

  get activePaths(): Path[] {
    return this.paths.filter((path) => path.active);
  }

  get selectorText(): string {
    return [this.type.name, this.selectorArguments.length, ...this.selectorArguments].join(' ');
  }

  /** Whether its selector wants `onAnswer`. */
  get isTimed(): boolean {
    return this.selector.onAnswer !== undefined;
  }

  onAnswer(path: Path, sentAt: number): void {
    this.selector.onAnswer?.(path, sentAt, this.live.length);
  }

  choose(bytes: number): Path {
    const { live } = this;
    if (this.repeatsLeft-- > 0) return live.at(-1)!;
    const path = this.selector(live, bytes);
    invariant(path.active, 'a selector chose a path that has failed');
    for (let index = live.indexOf(path); index < live.length - 1; index++) live[index] = live[index + 1]!;
    live[live.length - 1] = path;
    this.repeatsLeft = path.repeatCount - 1;
    return path;
  }

  setActive(path: Path, active: boolean): void {
    path.active = active;
    if (active) this.live.unshift(path);
    else this.live.splice(this.live.indexOf(path), 1);
    this.repeatsLeft = 0;
  }

  tableWords(): (string | number)[] {
    const { type, paths } = this;
    const pathWords = paths.flatMap((path) => [path.number, this.firstArgumentOf(path), ...path.settings]);
    return [this.selectorText, paths.length, 1 + type.pathArguments.length, ...pathWords];
  }

  statusWords(isCurrent: boolean): (string | number)[] {
    const { type, selector, paths } = this;
    const fields = paths.map((path) => [
      ...type.pathStatus.map((field) => field(path)),
      ...(selector.statusOf?.(path) ?? []),
    ]);
    const settings = type.groupSettings ? this.selectorArguments : [];
    return [
      this.disabled ? 'D' : isCurrent ? 'A' : 'E',
      ...[settings.length, ...settings, paths.length, fields[0]!.length],
      ...paths.flatMap((path, index) => [path.number, path.active ? 'A' : 'F', path.failures, ...fields[index]!]),
    ];
  }

  private firstArgumentOf({ cpus, repeatCount }: Path): string | number {
    if (cpus !== undefined) return maskText(cpus);
    return this.type.firstPathArgument === 'hidden repeat count' ? 0 : repeatCount;
  }
}
