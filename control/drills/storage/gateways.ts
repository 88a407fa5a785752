import { readFile, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { nbdUri } from '../../system/site/folder.js';
import { GatewayProcess } from '../../system/host/gateway-process.js';
import type { Storage } from './storage.js';

/** One NBD gateway process for each path, over a scratch file. */
export class Gateways implements Storage {
  private readonly image: string;
  private readonly processes = new Map<string, GatewayProcess>();

  constructor(
    private readonly folder: string,
    private readonly paths: readonly string[],
    private readonly bytes: number,
  ) {
    this.image = join(folder, 'disk.img');
  }

  async start(): Promise<void> {
    await writeFile(this.image, '').then(() => truncate(this.image, this.bytes));
    await Promise.all(this.paths.map((path) => this.restart(path)));
  }

  uriOf(path: string): string {
    return nbdUri(this.socketOf(path), '');
  }

  isRunning(path: string): boolean {
    return this.processes.has(path);
  }

  async kill(path: string): Promise<void> {
    this.processes.get(path)?.signal('SIGKILL');
    await this.processes.get(path)?.exited;
    this.processes.delete(path);
  }

  async restart(path: string, dropsWrites = false): Promise<void> {
    await this.kill(path);
    const gateway = new GatewayProcess(this.image, this.socketOf(path), dropsWrites ? ['--drop-writes'] : []);
    this.processes.set(path, gateway);
    await gateway.ready;
  }

  setFrozen(path: string, isFrozen: boolean): void {
    this.processes.get(path)?.signal(isFrozen ? 'SIGSTOP' : 'SIGCONT');
  }

  content(): Promise<Buffer> {
    return readFile(this.image);
  }

  async close(): Promise<void> {
    await Promise.all(this.paths.map((path) => this.kill(path)));
  }

  private socketOf(path: string): string {
    return join(this.folder, `${path}.sock`);
  }
}
