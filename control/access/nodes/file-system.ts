import { constants } from 'node:fs';
import { type ErrorCode, StackError } from '../../../core/runtime/errors.js';
import { MINORS, NODE_MARK, NODE_MODE } from '../../ioctl/client/node-numbers.js';
import { parseNumber } from '../../ioctl/codec/header.js';
import type { DaemonView } from './daemon-view.js';
import { DiskFile } from './disk-file.js';
import {
  type Attributes,
  encodeAttributes,
  encodeListed,
  fields,
  type FuseRequest,
  type Handlers,
  textAt,
  u64At,
} from './fuse.js';
import { answerIoctl } from './ioctls.js';
import { Made } from './made.js';
import { childOf, type Disks, folder, type Folder, link, type Node, type Tree } from './node.js';
import type { OpenDisk, OpenDisks } from './open-disks.js';

const { S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG } = constants;
const ROOT = 1;
const FOR_EVER_SECONDS = 2 ** 31;
/** Past the page cache, and with writes in parallel. */
const OPEN_FLAGS = 1 | 64;
const TEXT_BYTES = 4096;
const SETS_SIZE = 8;
const WRITE_HEADER_BYTES = 40;
/** Looking for this name waits until the daemon knows of every file that has been closed, and we of its changes. */
const BARRIER = '/dev/.dmstack-barrier';

interface Known {
  readonly key: string;
  readonly path: string;
  readonly node: Node;
  lookups: number;
  /** What it last opened. After a restart, that may have another number. */
  disk?: OpenDisk;
}

function refuse(code: ErrorCode): never {
  throw new StackError(code, code);
}

/** Answers the kernel from a tree. Its folders follow the devices. */
export class FileSystem {
  private readonly known = new Map<number, Known>();
  private readonly idsByKey = new Map<string, number>();
  /** An open text or folder keeps what it held at first. */
  private readonly handles = new Map<number, DiskFile | Buffer | Buffer[]>();
  private readonly made = new Made();
  private nextId = ROOT + 1;
  private built: { disks: Disks; root: Folder } | undefined;

  constructor(
    private readonly tree: Tree,
    private readonly view: DaemonView,
    private readonly disks: OpenDisks,
  ) {
    this.known.set(ROOT, { key: '', path: '', node: this.nodeAt('')!, lookups: Infinity });
  }

  readonly handlers: Handlers = {
    LOOKUP: (request) => this.lookUp(request),
    FORGET: ({ node, body }) => this.forget(node, u64At(body, 0)),
    BATCH_FORGET: ({ body }) => {
      for (let i = 0; i < body.readUInt32LE(); i++) this.forget(u64At(body, 8 + 16 * i), u64At(body, 16 + 16 * i));
    },
    GETATTR: (request) => this.describe(request),
    SETATTR: (request) => {
      const { node } = this.known.get(request.node)!;
      return isDevice(node) && request.body.readUInt32LE() & SETS_SIZE ? refuse('EINVAL') : this.describe(request);
    },
    // A link is looked up anew before each use.
    READLINK: ({ node }) => {
      const found = this.nodeAt(this.known.get(node)!.path) ?? refuse('ENOENT');
      return found.kind === 'link' ? Buffer.from(found.target) : refuse('EINVAL');
    },
    STATFS: () => Buffer.concat([Buffer.alloc(40), fields([4, 4096], [4, 255], [4, 4096])], 80),
    OPEN: async (request) => this.handleFor(await this.open(request), OPEN_FLAGS),
    OPENDIR: async ({ node }) => this.handleFor(await this.list(node), 0),
    READDIR: ({ body }) => {
      let room = body.readUInt32LE(16);
      const entries = (this.handleIn(body) as Buffer[]).slice(u64At(body, 8));
      return entries.filter(({ length }) => (room -= length) >= 0).slice(0, 1000);
    },
    READ: ({ body, borrow }) => {
      const file = this.handleIn(body);
      const offset = u64At(body, 8);
      const length = body.readUInt32LE(16);
      return file instanceof DiskFile
        ? file.read(offset, borrow(length))
        : (file as Buffer).subarray(offset, offset + length);
    },
    WRITE: async ({ body }) => {
      const file = this.handleIn(body);
      const data = body.subarray(WRITE_HEADER_BYTES);
      const written =
        file instanceof DiskFile ? await file.write(u64At(body, 8), data, body.readUInt32LE(32)) : data.length;
      return fields([4, written], [4, 0]);
    },
    FSYNC: ({ body }) => this.diskIn(body)?.flush(),
    FALLOCATE: ({ body }) =>
      (this.diskIn(body) ?? refuse('ENOTSUP')).fallocate(body.readUInt32LE(24), u64At(body, 8), u64At(body, 16)),
    IOCTL: ({ body }) => answerIoctl(this.diskIn(body) ?? refuse('ENOTTY'), this.view, body),
    RELEASE: ({ body }) => this.release(body),
    RELEASEDIR: ({ body }) => this.release(body),
    SYMLINK: (request) => this.make(request, link(textAt(request.body, request.body.indexOf(0) + 1))),
    MKDIR: (request) =>
      this.make(
        { ...request, body: request.body.subarray(8) },
        folder(() => []),
      ),
    UNLINK: (request) => this.made.remove(this.pathIn(request)),
    RMDIR: (request) => this.made.remove(this.pathIn(request)),
    ...Object.fromEntries(['MKNOD', 'RENAME', 'LINK', 'CREATE'].map((name) => [name, () => refuse('EPERM')])),
  };

  private nodeAt(path: string): Node | undefined {
    const { disks } = this.view;
    if (this.built?.disks !== disks) this.built = { disks, root: this.tree.rootOf(disks) };
    return path.split('/').slice(1).reduce(childOf, this.built.root) ?? this.made.at(path);
  }

  private pathIn({ node, body }: FuseRequest): string {
    return `${this.known.get(node)!.path}/${textAt(body)}`;
  }

  private make(request: FuseRequest, node: Node): Promise<Buffer[]> {
    this.made.add(this.pathIn(request), node);
    return this.lookUp(request);
  }

  private async refresh(): Promise<void> {
    await this.disks.released();
    await this.view.refresh();
  }

  private async present(id: number): Promise<Node> {
    await this.refresh();
    return this.nodeAt(this.known.get(id)!.path) ?? refuse('ENOENT');
  }

  private async lookUp(request: FuseRequest): Promise<Buffer[]> {
    const path = this.pathIn(request);
    if (path === BARRIER) return this.disks.catchUp().then(() => refuse('ENOMEM'));
    const isFixed = this.tree.isFixed(path);
    await this.tree.prepare?.(path);
    if (!isFixed) await this.refresh();
    const node = this.nodeAt(path) ?? refuse('ENOENT');
    const key = node.kind === 'disk' ? this.keyOfDisk(node.number) : `${node.kind} ${path}`;
    const id = this.idsByKey.get(key) ?? this.nextId++;
    const known = this.known.get(id) ?? { key, path, node, lookups: 0 };
    known.lookups++;
    this.idsByKey.set(key, id);
    this.known.set(id, known);
    const head = fields([8, id], [8, 0], [8, isFixed ? FOR_EVER_SECONDS : 0], [8, secondsFor(node)], [8, 0]);
    return [head, encodeAttributes(this.attributesOf(node, id), this.tree.owner)];
  }

  /** All names of a disk are one inode, which a rename leaves alone. Another device that gets its number has its own. */
  private keyOfDisk(number: string): string {
    return `${number} ${this.view.disks.get(number)?.mapped?.firstName ?? ''}`;
  }

  private forget(id: number, lookups: number): void {
    const known = this.known.get(id);
    if (!known || (known.lookups -= lookups) > 0) return;
    this.known.delete(id);
    this.idsByKey.delete(known.key);
  }

  private async describe({ node: id }: FuseRequest): Promise<Buffer[]> {
    const { node } = this.known.get(id)!;
    if (isDevice(node)) await this.view.refresh();
    return [fields([8, secondsFor(node)], [8, 0]), encodeAttributes(this.attributesOf(node, id), this.tree.owner)];
  }

  private attributesOf(node: Node, inode: number): Attributes {
    const plain = { inode, size: 0, rdev: 0 };
    if (node.kind === 'folder') return { ...plain, mode: S_IFDIR | 0o755 };
    if (node.kind === 'link') return { ...plain, mode: S_IFLNK | 0o777 };
    if (node.kind === 'special') return { ...plain, mode: S_IFCHR | 0o600, rdev: node.rdev };
    if (node.kind === 'text') return { ...plain, size: TEXT_BYTES, mode: S_IFREG | (node.takesWrites ? 0o644 : 0o444) };
    if (node.kind === 'file') {
      const { disk, readOnly } = node;
      // Others may have written to the device, and a backup skips a file whose time stands still. One whose time moves while
      // it is read counts as torn.
      if (!disk.hasOpenFiles) disk.changedAt = Date.now();
      const mode = S_IFREG | (readOnly ? 0o400 : 0o600);
      return { ...plain, size: disk.info?.size ?? 0, mode, changedAt: disk.changedAt };
    }
    const { disk } = this.known.get(inode)!;
    const size = (disk?.users ? disk.info : this.view.disks.get(node.number))?.size ?? 0;
    const { major, minor } = parseNumber(node.number);
    return { ...plain, size, inode: NODE_MARK + major * MINORS + minor, mode: NODE_MODE };
  }

  private async open({ node: id, body }: FuseRequest): Promise<DiskFile | Buffer> {
    const known = this.known.get(id)!;
    const { node } = known;
    const mayWrite = (body.readUInt32LE() & 3) !== 0;
    if (node.kind === 'disk') {
      known.disk = await this.disks.open(node.number);
      return new DiskFile(known.disk, mayWrite);
    }
    if (node.kind === 'file') {
      if (mayWrite && node.readOnly) refuse('EROFS');
      node.disk.users++;
      return new DiskFile(node.disk, mayWrite);
    }
    const found = await this.present(id);
    return found.kind === 'text' && (!mayWrite || found.takesWrites) ? Buffer.from(found.text) : refuse('EACCES');
  }

  private async list(id: number): Promise<Buffer[]> {
    await this.tree.prepare?.(`${this.known.get(id)!.path}/`);
    const found = await this.present(id);
    if (found.kind !== 'folder') refuse('ENOTDIR');
    const entries: [string, Node][] = [
      ['.', found],
      ['..', found],
      ...new Map([...this.made.inside(this.known.get(id)!.path), ...found.entries()]),
    ];
    return entries.map(([name, node], i) => {
      const attributes = this.attributesOf(node, id);
      return encodeListed(name, attributes.mode === NODE_MODE ? { ...attributes, mode: S_IFBLK } : attributes, i + 1);
    });
  }

  private handleFor(opened: DiskFile | Buffer | Buffer[], flags: number): Buffer {
    this.handles.set(this.nextId, opened);
    return fields([8, this.nextId++], [4, flags], [4, 0]);
  }

  private handleIn(body: Buffer): DiskFile | Buffer | Buffer[] {
    return this.handles.get(u64At(body, 0))!;
  }

  private diskIn(body: Buffer): DiskFile | undefined {
    const file = this.handleIn(body);
    return file instanceof DiskFile ? file : undefined;
  }

  private release(body: Buffer): void {
    const file = this.diskIn(body);
    this.handles.delete(u64At(body, 0));
    if (!file) return;
    file.dropClaim();
    this.disks.release(file.disk);
  }
}

function isDevice({ kind }: Node): boolean {
  return kind === 'disk' || kind === 'file';
}

/** How long the kernel may remember its attributes. */
function secondsFor(node: Node): number {
  return isDevice(node) ? 0 : FOR_EVER_SECONDS;
}
