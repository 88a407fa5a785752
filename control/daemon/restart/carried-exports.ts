import type { BlockDevice } from '../../../core/block/block-device.js';
import { type Entry, MappedDevice, type SoleWriter } from '../../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../../core/protocols/nbd/index.js';
import type { NamedPeer } from '../../../core/runtime/client.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { sleep } from '../../../core/runtime/environment.js';
import type { Peer } from '../../../core/runtime/peer.js';
import { lostAtRestart, type Stack } from '../../stack/reconciler/index.js';
import { describeLower, MAPPED_PREFIX, openLower, type SavedLower } from '../../state/index.js';

const POLL_MS = { starting: 5, running: 200 };

/** Names the data that a client has open, whatever its device is called or numbered by then. */
interface Token {
  lower: SavedLower;
  size: number;
  /** What the client asked for. */
  asked: string;
  /** The one process that may write to it. */
  writer: NamedPeer | undefined;
}

interface Use {
  readonly opened: OpenExport;
  readonly asked: string;
  token?: Token | undefined;
}

/** Some exports, whose clients have their devices again after a restart. */
export class CarriedExports implements Exports {
  private readonly uses = new Set<Use>();
  private nextLook: Promise<void> | undefined;
  private isAllBack = false;

  /** `nameOf` gives what a client that once asked for `asked` would have to ask for now. */
  constructor(
    private readonly exports: Exports,
    private readonly stack: Stack,
    private readonly nameOf: (entry: Entry, asked: string) => string,
  ) {}

  async refresh(): Promise<void> {
    await this.exports.refresh?.();
  }

  names(): string[] {
    return this.exports.names();
  }

  provide(name: string): Promise<unknown> | undefined {
    return this.exports.provide?.(name);
  }

  open(asked: string, peer?: Peer): OpenExport | undefined {
    const opened = this.exports.open(asked, peer);
    if (!opened) return undefined;
    const use: Use = { opened, asked };
    this.uses.add(use);
    return { ...opened, token: () => use.token, close: () => this.close(use) };
  }

  /** One for each client. */
  devices(): BlockDevice[] {
    return [...this.uses].map(({ opened }) => opened.device);
  }

  /** Call before the devices close. */
  issueTokens(): void {
    const { mapper } = this.stack;
    const lost = lostAtRestart(mapper);
    const entries = new Map(mapper.registry.entries().map((entry) => [entry.device, entry]));
    for (const use of this.uses) {
      const { device } = use.opened;
      const entry = device instanceof MappedDevice && lost.has(device) ? undefined : entries.get(device);
      const writer = this.soleWriterOf(use.opened)?.writer;
      use.token = entry && { lower: describeLower(entry), size: device.size, asked: use.asked, writer };
    }
  }

  /** The clients stay connected. */
  closeAll(): void {
    for (const use of this.uses) this.close(use);
  }

  /** A device may be as long in coming as its paths are, so a client waits for as long as anything is amiss. */
  async reopen(given: unknown, peer: Peer, hasGone: () => boolean): Promise<OpenExport | undefined> {
    const token = given as Token | undefined;
    if (!token) return undefined;
    const { mapper, records } = this.stack;
    const onSettled = records.expectClient(token.lower);
    const opened = await this.openWhenBack(token, peer, hasGone).finally(onSettled);
    // By then the writer has its device too, since all clients look at once.
    if (opened && token.writer) {
      await mapper.environment.clock.yield();
      this.soleWriterOf(opened)?.restore(token.writer);
    }
    return opened;
  }

  private async openWhenBack(
    { lower, size, asked }: Token,
    peer: Peer,
    hasGone: () => boolean,
  ): Promise<OpenExport | undefined> {
    const { mapper } = this.stack;
    for (; !hasGone(); await this.look()) {
      const { isAllBack } = this;
      if (lower.source.startsWith(MAPPED_PREFIX))
        await mapper.provider?.provide(lower.source.slice(MAPPED_PREFIX.length))?.catch(retriedLater);
      if (mapper.contract.isStopping) continue;
      const entry = openLower(mapper, lower);
      if (entry && this.hasOtherData(entry, lower)) return undefined;
      const opened = entry && entry.device.size >= size ? this.open(this.nameOf(entry, asked), peer) : undefined;
      if (opened && !opened.refusal) return opened;
      opened?.close();
      if (isAllBack) return undefined;
    }
    return undefined;
  }

  private soleWriterOf({ device }: OpenExport): SoleWriter | undefined {
    return device instanceof MappedDevice ? this.stack.mapper.soleWriters.get(device) : undefined;
  }

  /** What the client has yet to write is meant for what it has seen. */
  private hasOtherData({ device }: Entry, { identity }: SavedLower): boolean {
    if (!(device instanceof MappedDevice) || device.isComingUp) return false;
    const isAnother = !!identity?.startsWith('volume') && !!device.identity && device.identity !== identity;
    return isAnother || this.stack.mapper.contract.handovers.markOf(device) !== '';
  }

  /** One for all clients that wait. */
  private look(): Promise<void> {
    const { stack } = this;
    const delayMs = stack.isRunning ? POLL_MS.running : POLL_MS.starting;
    return (this.nextLook ??= sleep(stack.mapper.environment.clock, delayMs).then(() => {
      this.nextLook = undefined;
      this.isAllBack = stack.isRunning && stack.status().well;
    }));
  }

  private close(use: Use): void {
    if (this.uses.delete(use)) use.opened.close();
  }
}
