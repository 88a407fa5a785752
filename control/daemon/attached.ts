import { existsSync } from 'node:fs';
import { ignore } from '../../core/runtime/async.js';
import type { Environment, Timer } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { type Attachment, lacksServer, listAttachments, restartUblkServer } from '../site/attachments.js';
import type { Folder } from '../site/folder.js';
import { statusItem, type StatusItem } from '../text/status.js';

const [LOOK_MS, RETRY_MS] = [1000, 3000];

/** Shows the kernel's devices in the status, and starts a ublk server again that has ended. */
export class AttachedDevices {
  private attachments: Attachment[] = [];
  private readonly problems = new Map<string, string>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly folder: Folder,
    private readonly environment: Environment,
  ) {}

  status(): StatusItem[] {
    return this.attachments.map((attachment) => {
      const { name, node } = attachment;
      const cause = `its server has ended, so its requests wait: ${this.problems.get(node) ?? 'it is being started again'}`;
      const trouble = { state: 'waiting', cause, next: `bring ${name} back, or run "dmstack attach ${name}" as root` };
      return statusItem('service', `${name} as ${node}`, lacksServer(attachment) ? trouble : 'attached');
    });
  }

  start(delayMs = 0): void {
    if (this.isClosed) return;
    this.timer = this.environment.clock.after(delayMs, () => {
      void this.look()
        .catch(ignore)
        .then(() => this.start(this.problems.size > 0 ? RETRY_MS : LOOK_MS));
    });
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private async look(): Promise<void> {
    const { folder, problems } = this;
    this.attachments = (await listAttachments(folder)).filter(({ node }) => existsSync(node));
    const orphans = this.attachments.filter(lacksServer);
    for (const node of problems.keys()) if (!orphans.some((orphan) => orphan.node === node)) problems.delete(node);
    for (const orphan of orphans) {
      await restartUblkServer(folder, orphan).then(
        (node) => this.environment.log.warn(`${node}: its server had ended, and was started again`),
        (error: unknown) => problems.set(orphan.node, messageOf(error)),
      );
    }
  }
}
