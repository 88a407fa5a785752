// The daemon's Unix sockets. A logout deletes XDG_RUNTIME_DIR with all that is in it, and a cleaner of /tmp may delete
// any of them. They are then made again, and clients that are connected stay.
import { rmSync, statSync, symlinkSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { asMissing, bestEffort } from '../../core/runtime/dropped.js';
import type { Environment, Timer } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { type Folder, signpostOf, SOCKET_NAMES, type SocketName, withSockets } from '../system/site/folder.js';
import { clearStaleSocket, lockFileOf, makePrivate } from '../system/site/folder-lock.js';
import { statusItem, type StatusItem } from '../system/text/status.js';
import type { Listener } from './listeners.js';
import type { CarriedSockets, Service } from './restart/index.js';

const LOOK_MS = 1000;

export async function clearStaleSockets(folder: Folder): Promise<void> {
  for (const name of SOCKET_NAMES) await clearStaleSocket(folder[name]);
}

export class Sockets {
  private readonly listeners = new Map<SocketName, Listener>();
  private readonly lockInode: number;
  private present: Folder;
  private problem: string | undefined;
  private timer: Timer | undefined;
  private moving: Promise<void> | undefined;
  private isClosed = false;

  /** The folder must be locked. */
  constructor(
    private readonly home: Folder,
    private readonly environment: Environment,
  ) {
    this.present = home;
    this.lockInode = statSync(lockFileOf(home)).ino;
  }

  add(name: SocketName, listener: Listener): void {
    this.listeners.set(name, listener);
  }

  /** Those that it has. */
  of(...names: SocketName[]): Service[] {
    return names.flatMap((name) => this.listeners.get(name) ?? []);
  }

  carry(): CarriedSockets {
    const servers = Object.fromEntries([...this.listeners].map(([name, listener]) => [name, listener.carry()]));
    return { folder: this.present.sockets, servers };
  }

  /** In place of `open`, after a restart. They are all held. */
  async resume({ folder, servers }: CarriedSockets): Promise<void> {
    for (const listener of this.listeners.values()) listener.hold();
    await this.listenIn(withSockets(this.home, folder), servers);
    this.watch();
  }

  async open(): Promise<void> {
    // A daemon that was killed in a session without XDG_RUNTIME_DIR has left its sockets with the state.
    if (this.home.sockets !== this.home.state)
      await clearStaleSockets(withSockets(this.home, this.home.state)).catch(bestEffort);
    await this.listenIn(this.home);
    this.watch();
  }

  status(): StatusItem[] {
    if (this.problem === undefined) return [];
    const next = 'mend that; they are then made again by themselves';
    return [statusItem('service', 'sockets', { state: 'deleted', cause: this.problem, next })];
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.timer?.cancel();
    await this.moving;
    this.point(undefined);
    await Promise.all([...this.listeners.values()].map(async (listener) => listener.close()));
  }

  private async listenIn(folder: Folder, carried?: CarriedSockets['servers']): Promise<void> {
    this.present = folder;
    this.point(folder.sockets === folder.state ? undefined : folder.sockets);
    for (const [name, listener] of this.listeners) await listener.listen(folder[name], carried?.[name]);
  }

  private point(target: string | undefined): void {
    const signpost = signpostOf(this.home);
    if (!signpost) return;
    try {
      rmSync(signpost, { force: true });
      if (target) symlinkSync(target, signpost);
    } catch (error) {
      // A full or read-only folder must not keep the devices down.
      this.environment.log.debug(`commands need XDG_RUNTIME_DIR to find this daemon: ${messageOf(error)}`);
    }
  }

  private watch(): void {
    if (this.isClosed) return;
    this.timer = this.environment.clock.after(LOOK_MS, () => void this.look().then(() => this.watch()));
  }

  private async look(): Promise<void> {
    const { home, present } = this;
    // Without its lock file, the folder may be another daemon's by now.
    if ((await stat(lockFileOf(home)).catch(asMissing))?.ino !== this.lockInode) return;
    let isWhole = this.problem === undefined;
    for (const name of this.listeners.keys()) isWhole &&= Boolean(await stat(present[name]).catch(asMissing));
    // Last, or a logout between the two looks would have us make XDG_RUNTIME_DIR again.
    const place = (await stat(dirname(home.sockets)).catch(asMissing)) ? home : withSockets(home, home.state);
    isWhole &&= place.sockets === present.sockets;
    if (!isWhole && !this.isClosed) await (this.moving = this.move(place));
  }

  private async move(place: Folder): Promise<void> {
    try {
      makePrivate(place.sockets);
      for (const listener of this.listeners.values()) listener.stopListening();
      await clearStaleSockets(place);
      await this.listenIn(place);
      this.problem = undefined;
      this.environment.log.info(`the sockets were deleted, and are now in ${place.sockets}`);
    } catch (error) {
      this.problem = messageOf(error);
    }
  }
}
