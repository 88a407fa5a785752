import { parseSize } from '../../../../conf/text/sizes.js';
import type { Connection } from '../../../../core/protocols/initiator/connection.js';
import { nbdEndpoint } from '../../../../core/protocols/nbd/index.js';
import { ignore } from '../../../../core/runtime/async.js';
import { secondFailure } from '../../../../core/runtime/dropped.js';
import { systemClock } from '../../../../core/runtime/environment.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
import { newPeerId } from '../../../../core/runtime/peer.js';
import type { DiskListing, Run, StreamHeader } from '../../../../core/volume/index.js';
import { TOOL_CLIENT } from '../../../ioctl/codec/block-layer.js';
import type { DiskAnswer, DiskAsk, DiskRequest, DiskRequests } from '../../../ioctl/codec/disk-requests.js';
import type { ToolClient } from '../../../multipath/multipathd/protocol.js';
import type { Folder } from '../../../system/site/folder.js';

/** A volume may queue for its paths for as long as it likes. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

export interface TransferOptions {
  /** Both count bytes. */
  onProgress?: ((done: number, total: number) => void) | undefined;
}

function split(name: string): { volume: string; name: string } {
  const [, volume, disk] = /^(?:\/dev\/(?:mapper\/)?)?([^/]+)\/([^/]+)$/.exec(name) ?? [];
  if (!volume || !disk) throw invalid(`"${name}" names no disk; write VOLUME/DISK, or VOLUME/DISK@SNAPSHOT`);
  return { volume, name: disk };
}

/** The second name of a command may leave out what it has in common with the first. */
function beside(first: { volume: string; name: string }, second: string): string {
  if (second.startsWith('@')) return first.name.split('@')[0]! + second;
  const { volume, name } = second.includes('/') ? split(second) : { ...first, name: second };
  if (volume === first.volume) return name;
  throw invalid(
    `${second} is not in the volume ${first.volume}; "dmstack disk send" and "receive" copy between volumes`,
  );
}

function bytesIn(size: number | string): number {
  const bytes = typeof size === 'number' ? size : parseSize(size.trim());
  if (bytes === undefined || !Number.isFinite(bytes)) throw invalid(`"${size}" is not a size; give one such as 20G`);
  return bytes;
}

function counting(total: number, unit: number, { onProgress }: TransferOptions): (more: number) => void {
  let done = 0;
  return (more) => onProgress?.((done += more) * unit, total * unit);
}

/** The commands of `dmstack disk`. Names are `VOLUME/DISK` and `VOLUME/DISK@SNAPSHOT`; sizes are bytes, or text such as `20G`. */
export class DiskClient {
  constructor(
    private readonly tools: ToolClient,
    private readonly folder: Folder,
  ) {}

  /** Without a name, those of all volumes. With that of a disk, it and its snapshots. */
  async list(name?: string): Promise<DiskListing[]> {
    const volume = name?.replace(/\/$/, '');
    if (!volume?.includes('/')) return this.ask({ ask: 'list', volume });
    const wanted = split(volume);
    const whole = `${wanted.volume}/${wanted.name}`;
    const all = await this.ask({ ask: 'list', volume: wanted.volume });
    const found = all.filter((disk) => disk.name === whole || disk.name.startsWith(`${whole}@`));
    if (found.length === 0) throw new StackError('ENOENT', `there is no ${whole}; "dmstack disk list" shows the names`);
    return found;
  }

  /** The volumes of stack.ini that are not running, whose disks `list` therefore lacks. */
  absentVolumes(): Promise<string[]> {
    return this.ask({ ask: 'absent' });
  }

  async create(name: string, size: number | string): Promise<void> {
    await this.ask({ ask: 'create', ...split(name), bytes: bytesIn(size) });
  }

  async resize(name: string, size: number | string): Promise<void> {
    await this.ask({ ask: 'resize', ...split(name), bytes: bytesIn(size) });
  }

  async rename(name: string, newName: string): Promise<void> {
    await this.ask({ ask: 'rename', ...split(name), newName: beside(split(name), newName) });
  }

  async destroy(name: string): Promise<void> {
    await this.ask({ ask: 'destroy', ...split(name) });
  }

  /** All are taken at one instant. */
  async snapshot(...names: string[]): Promise<void> {
    const parts = names.map(split);
    const volume = parts[0]?.volume;
    if (volume === undefined || parts.some((other) => other.volume !== volume))
      throw invalid('only the disks of one volume can be taken at one instant; give each volume a command of its own');
    await this.ask({ ask: 'snapshot', volume, names: parts.map(({ name }) => name) });
  }

  async clone(snapshot: string, newName: string): Promise<void> {
    await this.ask({ ask: 'clone', ...split(snapshot), newName: beside(split(snapshot), newName) });
  }

  async rollback(snapshot: string): Promise<void> {
    await this.ask({ ask: 'rollback', ...split(snapshot) });
  }

  /** The stream of a snapshot, or with `from` of its changes since that one. */
  async *send(snapshot: string, options: TransferOptions & { from?: string | undefined } = {}): AsyncGenerator<Buffer> {
    const { BLOCK, defaultCodecs, streamOf } = await import('../../../../core/volume/index.js');
    const { volume, name } = split(snapshot);
    const from = options.from?.replace(/^(?=[^@/]*$)/, '@');
    const base = from === undefined ? undefined : beside({ volume, name }, from);
    const { header, number } = await this.ask({ ask: 'send', volume, name, base });
    const device = await this.connect(snapshot, number);
    try {
      // The number may have gone to another device before the snapshot was held open.
      const again = await this.ask({ ask: 'send', volume, name, base });
      if (again.number !== number || again.header.tag !== header.tag)
        throw new StackError('EAGAIN', `${snapshot} has changed meanwhile; run this again`);
      if (base) {
        header.dataBlocks = 0;
        for await (const [, count, hasData] of this.runsOf(volume, header)) if (hasData) header.dataBlocks += count;
      }
      const source = { header, runs: () => this.runsOf(volume, header), read: device.read.bind(device) };
      yield* streamOf(source, defaultCodecs(), counting(header.dataBlocks, BLOCK, options));
    } finally {
      await device.close();
    }
  }

  /** Resolves with the name of the new snapshot. If it rejects, nothing has changed. */
  async receive(name: string, stream: AsyncIterable<Uint8Array>, options: TransferOptions = {}): Promise<string> {
    const { applyStream, BLOCK, defaultCodecs, StreamReader } = await import('../../../../core/volume/index.js');
    const target = split(name);
    const reader = new StreamReader(stream, defaultCodecs());
    try {
      const header = await reader.header();
      const onProgress = counting(header.dataBlocks, BLOCK, options);
      await this.fill(name, header.blocks * BLOCK, header, (disk) =>
        applyStream(reader.pieces(header), disk, onProgress),
      );
      return `${target.volume}/${target.name}@${header.name.split('@')[1]}`;
    } catch (error) {
      await reader.close().catch(secondFailure);
      throw error;
    }
  }

  /** Copies and verifies what `dmstack vdo import` can read. If it rejects, nothing has changed. */
  async import(
    source: string,
    name: string,
    options: TransferOptions & { raw?: boolean | undefined } = {},
  ): Promise<void> {
    const { copy, firstDifference } = await import('./copying.js');
    const { dataBytesOf, sourceChanged, withSource } = await import('./source.js');
    const { named } = await import('../../terminal/offline-device.js');
    split(name);
    await withSource(source, options.raw ?? false, async (first, reopen) => {
      if (first.size === 0) throw invalid('it is empty, so there is nothing to import');
      const onProgress = counting(2 * (await dataBytesOf(first)), 1, options);
      await this.fill(name, first.size, undefined, async (disk) => {
        await copy(first, disk, 0, onProgress);
        const again = await reopen();
        if (again.size !== first.size || (await firstDifference(again, disk, onProgress)) !== undefined)
          throw sourceChanged();
      }).catch((error: Error) => Promise.reject(named(error)));
    });
  }

  /** The disk gets its name only once `work` has filled it. */
  private async fill(
    whole: string,
    bytes: number,
    header: StreamHeader | undefined,
    work: (disk: Connection) => Promise<void>,
  ): Promise<void> {
    const { volume, name } = split(whole);
    const { number, ...staged } = await this.ask({ ask: 'stage', volume, name, bytes, header });
    let disk: Connection | undefined;
    try {
      disk = await this.connect(whole, number);
      await this.ask({ ask: 'confirm', volume, staged });
      await work(disk);
      await disk.flush();
      await this.ask({ ask: 'publish', volume, name, staged, header });
    } catch (error) {
      await this.ask({ ask: 'abandon', volume, staged }).catch(secondFailure);
      throw error;
    } finally {
      await disk?.close();
    }
  }

  private async *runsOf(volume: string, header: StreamHeader): AsyncGenerator<Run> {
    for (let from = 0; from < header.blocks;) {
      const { runs, end } = await this.ask({ ask: 'changes', volume, header, from });
      yield* runs;
      from = end;
    }
  }

  /** Whoever may give these commands is not bound by the access to an export. */
  private connect(label: string, number: string): Promise<Connection> {
    const endpoint = nbdEndpoint(label, { path: this.folder.diskSocket }, `${number} ${newPeerId()} ${TOOL_CLIENT}`);
    return endpoint.connect({ clock: systemClock, timeoutMs: () => NO_TIMEOUT_MS, onLost: ignore });
  }

  private async ask<Ask extends DiskAsk>(request: DiskRequest<Ask>): Promise<DiskRequests[Ask][1]> {
    const { stdout, stderr, exitCode } = await this.tools.run('disk', [JSON.stringify(request)]);
    if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
    const answer = JSON.parse(stdout) as DiskAnswer<Ask>;
    if ('code' in answer) throw new StackError(answer.code, answer.message);
    return answer.value;
  }
}
