import { existsSync } from 'node:fs';
import type { MappedDevice, Mapper } from '../../core/mapper/index.js';
import { coalesced } from '../../core/runtime/async.js';
import { retriedLater } from '../../core/runtime/dropped.js';
import type { Timer } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { hasChangedHands } from '../ioctl/codec/block-layer.js';
import { findMapped, type Listing, withPresentLabel } from '../ioctl/codec/find-again.js';
import { isMounted } from '../system/host/mounted.js';
import {
  type Attachment,
  deathOf,
  howToRenew,
  lacksServer,
  listAttachments,
  restartUblkServer,
} from '../system/site/attachments.js';
import type { Folder } from '../system/site/folder.js';
import { statusItem, type StatusItem } from '../system/text/status.js';

const LOOK_MS = 1000;
const RETRY_MS = 3000;
/** How long it is believed that a node is mounted, or is not. */
const MOUNTED_MS = 50;

/** Shows the kernel's devices in the status, claims them while they are mounted, and starts a ublk server again that has ended. */
export class AttachedDevices {
  private attachments: Attachment[] = [];
  private readonly problems = new Map<string, string>();
  private readonly claims = new Map<string, { device: MappedDevice; release: () => void }>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly folder: Folder,
    private readonly mapper: Mapper,
    private readonly listing: () => Listing,
  ) {}

  status(): StatusItem[] {
    return this.attachments.map((attachment) => {
      const { name, node } = attachment;
      const death = deathOf(attachment) ?? this.overtakingOf(attachment);
      if (death) return statusItem('service', `${name} as ${node}`, { state: 'down', ...death });
      const cause = `its server has ended, so its requests wait: ${this.problems.get(node) ?? 'it is being started again'}`;
      const healthAlert = {
        state: 'waiting',
        cause,
        next: `bring ${name} back, or run "dmstack attach ${name}" as root`,
      };
      return statusItem('service', `${name} as ${node}`, lacksServer(attachment) ? healthAlert : 'attached');
    });
  }

  start(delayMs = 0): void {
    if (this.isClosed) return;
    this.timer = this.mapper.environment.clock.after(delayMs, () => {
      void this.look()
        .catch(retriedLater)
        .then(() => this.start(this.problems.size > 0 ? RETRY_MS : LOOK_MS));
    });
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  /** Call before a client is let in. It never rejects. */
  readonly refresh = coalesced(async () => {
    const listed = await listAttachments(this.folder).catch(() => this.attachments);
    const listing = listed.length > 0 ? this.listing() : {};
    this.attachments = listed.filter(({ node }) => existsSync(node)).map((one) => withPresentLabel(one, listing));
    const { mapper, claims } = this;
    const writable = new Map(listed.flatMap((one) => (one.client && !one.readOnly ? [[one.client, one]] : [])));
    for (const [client, { device, release }] of claims) {
      if (writable.has(client) && !device.removed) continue;
      release();
      claims.delete(client);
    }
    for (const [client, attachment] of writable) {
      const info = !claims.has(client) && findMapped(listing, attachment);
      const device = info && mapper.named(info.mapped!.name);
      if (device) claims.set(client, { device, release: this.claim(device, client, attachment.node) });
    }
  });

  private overtakingOf({ name, node, handover }: Attachment): ReturnType<typeof deathOf> {
    const device = this.mapper.named(name);
    if (!device || device.isComingUp) return undefined;
    if (!hasChangedHands(handover, this.mapper.contract.handovers.markOf(device))) return undefined;
    return { cause: `another writer has had ${name}, so the requests of ${node} fail`, next: howToRenew(node) };
  }

  private claim(device: MappedDevice, client: string, node: string): () => void {
    const { clock } = this.mapper.environment;
    let known = { at: -Infinity, isMounted: false };
    return this.mapper.contract.claims.attach(device, {
      key: client,
      describe: () => `the file system that the kernel has on ${node}`,
      isActive() {
        if (clock.now() - known.at > MOUNTED_MS) known = { isMounted: isMounted(node), at: clock.now() };
        return known.isMounted;
      },
    });
  }

  private async look(): Promise<void> {
    const { folder, problems } = this;
    await this.refresh();
    const orphans = this.attachments.filter(lacksServer);
    for (const node of problems.keys()) if (!orphans.some((orphan) => orphan.node === node)) problems.delete(node);
    for (const orphan of orphans) {
      await restartUblkServer(folder, orphan).then(
        (node) => this.mapper.environment.log.warn(`${node}: its server had ended, and was started again`),
        (error: unknown) => problems.set(orphan.node, messageOf(error)),
      );
    }
  }
}
