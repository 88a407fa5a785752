// Answers for the device nodes of "dmstack exec" and "dmstack mount".
import { type Entry, MappedDevice, type Mapper } from '../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../core/protocols/nbd/index.js';
import { invalid } from '../../core/runtime/errors.js';
import type { NamedPeer } from '../../core/runtime/client.js';
import { type Peer, peerWithId } from '../../core/runtime/peer.js';
import { MAPPED_MAJOR } from '../../core/target-api/names.js';
import { withoutSecrets } from '../../core/transports/index.js';
import { type BlockRequest, type DiskInfo, type Inventory, TOOL_CLIENT } from '../ioctl/codec/block-layer.js';
import type { Listing } from '../ioctl/codec/find-again.js';
import { LoopDisk, type Stack } from '../stack/reconciler/index.js';
import { isPathName, type SavedTables } from '../state/index.js';
import type { ExportPolicy } from './export-policy.js';

/** No counter follows the size or the protection of a path, so a version lasts no longer than this. */
const VERSION_MS = 1000;

function describe(entry: Entry, tables: SavedTables, { contract }: Mapper): DiskInfo {
  const { number, kernelName, device } = entry;
  const mapped = device instanceof MappedDevice ? device : undefined;
  const loop = device instanceof LoopDisk ? device.record : undefined;
  const lowers = [mapped?.live, mapped?.inactive].flatMap((table) => [...(table?.dependencies.keys() ?? [])]);
  return {
    number,
    kernelName,
    loop,
    size: device.size,
    readOnly: device.readOnly,
    kind: mapped ? 'mapped' : loop ? 'loop' : isPathName(entry.source()) ? 'path' : 'image',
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
  constructor(
    private readonly stack: Stack,
    private readonly policy: ExportPolicy,
  ) {}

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
    const { mapper, records } = this.stack;
    if (request.ask === 'attach') await records.loops.attach(request.minor, request.file, request.settings);
    else if (request.ask === 'change') await records.loops.change(request.minor, request.settings);
    else if (request.ask !== 'inventory') throw invalid('the request must ask for inventory, attach or change');
    else if (request.wanted) await mapper.provider?.provide(request.wanted);
    const { pid } = process;
    const version = `${pid} ${mapper.registry.changes} ${Math.floor(mapper.environment.clock.now() / VERSION_MS)}`;
    const isKnown = request.ask === 'inventory' && request.have === version;
    return isKnown ? { version } : { version, ...this.listing() };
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
}
