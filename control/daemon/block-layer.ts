// Answers for the device nodes of "dmstack exec" and "dmstack mount".
import { type Entry, MappedDevice, type Mapper } from '../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../core/protocols/nbd/index.js';
import { invalid } from '../../core/runtime/errors.js';
import type { NamedPeer } from '../../core/runtime/client.js';
import { type Peer, peerWithId } from '../../core/runtime/peer.js';
import { MAPPED_MAJOR } from '../../core/target-api/names.js';
import { volumeOf } from '../../core/targets/index.js';
import { withoutSecrets } from '../../core/transports/index.js';
import { vdoCounters } from '../../core/volume/index.js';
import {
  type BlockRequest,
  type DiskInfo,
  type Inventory,
  type LoopRequest,
  TOOL_CLIENT,
} from '../ioctl/codec/block-layer.js';
import type { Listing } from '../ioctl/codec/find-again.js';
import { namedDisksOn, whyInUse } from '../ioctl/codec/in-use.js';
import { LIFE } from '../multipath/multipathd/protocol.js';
import { LoopDisk, PartitionDisk, type Stack } from '../stack/reconciler/index.js';
import { isPathName, type SavedTables } from '../state/index.js';
import type { ExportPolicy } from './export-policy.js';
import { LabelReader } from './label-reader.js';

/** No counter follows the size or the protection of a path, so a version lasts no longer than this. */
const VERSION_MS = 1000;

function kindOf(entry: Entry): DiskInfo['kind'] {
  if (entry.device instanceof MappedDevice) return 'mapped';
  if (entry.device instanceof LoopDisk) return 'loop';
  if (entry.device instanceof PartitionDisk) return 'partition';
  return isPathName(entry.source()) ? 'path' : 'image';
}

/** LVM works out the savings from the two, and cannot show less than none. */
function usageOf({ live }: MappedDevice): DiskInfo['usage'] {
  const volume = live?.segments[0]?.type === 'vdo' ? volumeOf(live.targets[0]) : undefined;
  if (!volume) return undefined;
  const { dataBlocksUsed, logicalBlocksUsed } = vdoCounters(volume);
  return { data: Math.min(dataBlocksUsed, logicalBlocksUsed), logical: logicalBlocksUsed };
}

function describe(entry: Entry, tables: SavedTables, { contract }: Mapper): DiskInfo {
  const { number, kernelName, device } = entry;
  const mapped = device instanceof MappedDevice ? device : undefined;
  const lowers = [mapped?.live, mapped?.inactive].flatMap((table) => [...(table?.dependencies.keys() ?? [])]);
  return {
    number,
    kernelName,
    loop: device instanceof LoopDisk ? device.info : undefined,
    partition: device instanceof PartitionDisk ? { ...device.partition, whole: device.whole.number } : undefined,
    isBare: mapped && !mapped.live && !mapped.inactive,
    usage: mapped && usageOf(mapped),
    size: device.size,
    readOnly: device.readOnly,
    kind: kindOf(entry),
    source: withoutSecrets(entry.source()),
    sectorSize: device.traits.sectorSize,
    discards: !device.traits.refusesDiscard,
    lowers: [...new Set(lowers)],
    handover: mapped && (mapped.isComingUp ? null : contract.handovers.markOf(mapped)),
    mapped: mapped && {
      name: mapped.name,
      firstName: tables.firstNameOf(mapped),
      uuid: mapped.uuid,
      suspended: mapped.suspended,
      volume: mapped.live?.segments[0]?.type === 'vdo' ? mapped.identity : undefined,
    },
  };
}

function parse(text: string): BlockRequest {
  try {
    return { ...(JSON.parse(text) as BlockRequest) };
  } catch {
    throw invalid('the request is not JSON');
  }
}

/**
 * Its exports are named by device number. Mounts and attachments are held to `access`, as NBD clients are. The programs
 * under `dmstack exec` are not: they manage the devices, and could load any table.
 */
export class BlockLayer implements Exports {
  private readonly labels: LabelReader;

  constructor(
    private readonly stack: Stack,
    private readonly policy: ExportPolicy,
  ) {
    this.labels = new LabelReader(stack.mapper);
  }

  refresh(): Promise<void> {
    return this.policy.refresh();
  }

  names(): string[] {
    return this.stack.mapper.registry.entries().map(({ number }) => number);
  }

  /** After the number a server may say who it is, since it may have taken another's place. */
  open(name: string, peer?: Peer): OpenExport | undefined {
    const [number = '', id, role] = name.split(' ');
    const named: NamedPeer | undefined = id
      ? { ...peerWithId(id), connection: peer, isTool: role === TOOL_CLIENT }
      : peer;
    const found = this.stack.mapper.openNumber(number, named);
    const opened = found && { ...found, isStopping: this.policy.isStopping };
    if (!(opened?.device instanceof MappedDevice)) return opened;
    const checked = { ...opened, refusal: this.stack.restorer.whyIncomplete(opened.device) };
    return role === TOOL_CLIENT ? checked : this.policy.bind(checked, opened.device);
  }

  readonly answer = async (text: string): Promise<Inventory> => {
    const request = parse(text);
    const { mapper } = this.stack;
    // A client asks again for an answer that did not fit, so that of a change must be short.
    if (request.ask !== 'inventory') return this.changeLoop(request).then(() => ({ version: '' }));
    if (request.wanted) await mapper.provider?.provide(request.wanted);
    if (request.refused) this.logRefusal(request.refused);
    const labels = Array.isArray(request.labelled) && { labels: await this.labels.read(request.labelled) };
    const version = `${LIFE} ${mapper.registry.changes} ${Math.floor(mapper.environment.clock.now() / VERSION_MS)}`;
    return { version, ...labels, ...(request.have !== version && this.listing()) };
  };

  listing(): Listing {
    const { mapper, records } = this.stack;
    const saved = [...records.tables.pending].flatMap(({ waiting, minor }) =>
      waiting ? `${MAPPED_MAJOR}:${minor}` : [],
    );
    return {
      disks: mapper.registry.entries().map((entry) => describe(entry, records.tables, mapper)),
      awaited: [...saved, ...records.loops.awaitedNumbers()],
    };
  }

  /** Programs try other devices as a matter of course, and Linux would refuse those too. */
  private logRefusal(number: string): void {
    const { disks = [] } = this.listing();
    if (namedDisksOn(disks, number).length > 0) this.stack.mapper.environment.log.warn(whyInUse(disks, number)!);
  }

  private changeLoop(request: LoopRequest): Promise<void> {
    const { loops } = this.stack.records;
    switch (request.ask) {
      case 'attach':
        return loops.attach(request.minor, request.file, request.settings);
      case 'attach-over':
        return loops.attachOver(request.minor, request.number, request.settings);
      case 'change':
        return loops.change(request.minor, request.settings);
      case 'detach':
        return loops.detachHeld(request.minor);
      case 'scan':
        return loops.scan(request.minor);
      case 'partition':
        return loops.changePartition(request.minor, request);
      default:
        throw invalid('the request must ask for inventory, attach, attach-over, change, detach, scan or partition');
    }
  }
}
