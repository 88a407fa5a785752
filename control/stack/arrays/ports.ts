import { dirname } from 'node:path';
import type { ArraySpec } from '../../../conf/stack-ini.js';
import type { ConnectOptions } from '../../../core/protocols/initiator/connection.js';
import type { NamedPort } from '../../../core/protocols/initiator/discovery.js';
import { coalesced } from '../../../core/runtime/async.js';
import { awake, type Environment, settlesWithin } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import {
  DEFAULT_TIMEOUT_MS,
  nameOfPortal,
  nameOfRoute,
  type Portal,
  type Route,
  routesTo,
} from '../../../core/transports/index.js';
import type { FoundPath } from '../../state/index.js';
import { PortWatch } from './port-watch.js';

/** Each costs a session. */
const MAX_PORTS = 4096;
/** How long the ports of the portals that have answered wait for those of the others. */
const SLOW_PORTAL_MS = 500;

export interface PortsOptions extends Required<Pick<ConnectOptions, 'keepsFormerWwid'>> {
  environment: Environment;
  portalFor(text: string, folder: string): Portal;
  /** The recorded paths that are not gone. */
  paths(): readonly FoundPath[];
  onChange: () => void;
}

/** A portal of stack.ini, and its last answer. */
export interface AskedPortal {
  portal: Portal;
  array: ArraySpec;
  /** Undefined while it does not answer. */
  ports: NamedPort[] | undefined;
  problem: string | undefined;
  hasAnswered: boolean;
}

export interface WatchedPort {
  watch: PortWatch;
  array: ArraySpec;
  /** Whether a portal named it in its last answer. */
  isNamed: boolean;
}

/** The ports of all arrays: those that the portals name, and those that have recorded paths. */
export class Ports {
  /** Both by name. */
  portals = new Map<string, AskedPortal>();
  readonly watched = new Map<string, WatchedPort>();
  private readonly closing = new AbortController();

  constructor(private readonly options: PortsOptions) {}

  /** Returns whether there is a portal that was not there before. */
  describe(arrays: readonly ArraySpec[]): boolean {
    const before = this.portals;
    this.portals = new Map();
    for (const array of arrays)
      for (const text of array.portals) {
        const portal = this.options.portalFor(text, dirname(array.place.file));
        const known = before.get(nameOfPortal(portal)) ?? { ports: undefined, problem: undefined, hasAnswered: false };
        this.portals.set(nameOfPortal(portal), Object.assign(known, { portal, array }));
      }
    for (const { route, portal, port } of this.options.paths()) {
      const asked = this.portals.get(portal);
      if (asked) this.watch(route, { port, portal: asked.portal }, asked.array);
    }
    this.follow();
    return [...this.portals.keys()].some((name) => !before.has(name));
  }

  /** Asks every portal, and then every port. It never rejects. */
  readonly scan = coalesced(async () => {
    const looks = new Map<PortWatch, Promise<void>>();
    const examine = (): void => {
      this.follow();
      for (const { watch } of this.watched.values()) if (!looks.has(watch)) looks.set(watch, watch.examine());
    };
    const answers = Promise.all([...this.portals.values()].map((asked) => this.ask(asked)));
    if (!(await settlesWithin(this.options.environment.clock, SLOW_PORTAL_MS, answers))) examine();
    await answers;
    examine();
    await Promise.all(looks.values());
  });

  /** Asks the portals that are away. Resolves with whether one is back. */
  async retry(): Promise<boolean> {
    const away = [...this.portals.values()].filter(({ problem }) => problem !== undefined);
    await Promise.all(away.map((asked) => this.ask(asked)));
    return away.some(({ problem }) => problem === undefined);
  }

  /** Lets go of the ports that no portal names and no path uses. */
  tidy(): void {
    const used = new Set(this.options.paths().map(({ route }) => route));
    for (const [name, { watch, isNamed }] of this.watched) {
      if (isNamed || used.has(name)) continue;
      watch.close();
      this.watched.delete(name);
    }
  }

  close(): void {
    this.closing.abort();
    for (const { watch } of this.watched.values()) watch.close();
  }

  private async ask(asked: AskedPortal): Promise<void> {
    const { clock, log } = this.options.environment;
    const { signal } = this.closing;
    if (signal.aborted) return;
    try {
      const ports = await asked.portal.listPorts({ clock: awake(clock), timeoutMs: () => timeoutOf(asked), signal });
      if (asked.problem !== undefined) log.info(`array ${asked.array.name}: ${nameOfPortal(asked.portal)} answers`);
      Object.assign(asked, { ports, problem: undefined, hasAnswered: true });
    } catch (error) {
      if (asked.problem === undefined && !signal.aborted) log.warn(`array ${asked.array.name}: ${messageOf(error)}`);
      Object.assign(asked, { ports: undefined, problem: messageOf(error) });
    }
  }

  /** A port that two arrays name belongs to the first. */
  private follow(): void {
    const named = new Set<string>();
    const all = [...this.portals.values()];
    for (const array of new Set(all.map((asked) => asked.array))) {
      const answers = all
        .filter((asked) => asked.array === array)
        .map(({ portal, ports }) => [portal, ports ?? []] as const);
      for (const route of routesTo(new Map(answers))) {
        const name = nameOfRoute(route);
        if (named.has(name)) continue;
        named.add(name);
        // It stays with its portal for as long as that is there, since another may have other credentials.
        const own = this.watched.get(name)?.watch.route.portal;
        const asked = own && this.portals.get(nameOfPortal(own));
        this.watch(name, { ...route, portal: asked?.portal ?? route.portal }, asked?.array ?? array);
      }
    }
    for (const [name, port] of this.watched) port.isNamed = named.has(name);
    this.tidy();
  }

  private watch(name: string, route: Route, array: ArraySpec): void {
    const { environment, keepsFormerWwid, onChange } = this.options;
    const known = this.watched.get(name);
    if (known) {
      known.array = array;
      return known.watch.reroute(route);
    }
    if (this.closing.signal.aborted) return;
    if (this.watched.size >= MAX_PORTS)
      return environment.log.warn(`array ${array.name}: ${name} is left out, since ${MAX_PORTS} ports are the limit`);
    const timeoutMs = (): number => timeoutOf(port);
    const watch = new PortWatch(route, { clock: awake(environment.clock), timeoutMs, keepsFormerWwid, onChange });
    const port = { watch, array, isNamed: false };
    this.watched.set(name, port);
  }
}

function timeoutOf({ array }: { array: ArraySpec }): number {
  return array.timeout === undefined ? DEFAULT_TIMEOUT_MS : 1000 * array.timeout;
}
