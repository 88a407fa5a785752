// Makes the servers of streams and of datagrams look alike.
import { UNDER_WAY } from '../../core/protocols/wire/conversation.js';
import type { CarriedServer, FramedServer } from '../../core/protocols/wire/wire-server.js';
import type { BoundSocket } from '../system/host/bound-socket.js';
import type { Service } from './restart/index.js';

export interface Listener<Carried = { fd: number | undefined }> extends Service {
  /** With what it has `carried`, it goes on from there. It must then be held. */
  listen(path: string, carried?: Carried): unknown;
  /** Also deletes its file. */
  stopListening(): void;
  carry(): Carried;
  close(): void | Promise<void>;
}

export function streamListener<State>(server: FramedServer<State>): Listener<CarriedServer<State>> {
  return {
    async listen(path, carried) {
      await server.listen({ path }, carried?.fd);
      if (carried) await server.resume(carried.clients);
    },
    stopListening: () => server.stopListening(),
    get isBusy() {
      return server.isBusy;
    },
    obstacles: () => server.obstacles(),
    hold: () => server.hold(),
    release: () => server.release(),
    carry: () => server.carry(),
    close: () => server.close(),
  };
}

interface DatagramServer<State> {
  readonly socket: BoundSocket;
  readonly isBusy?: boolean;
  carry(): State;
  resume(state: State): void;
  close(): void;
}

export function datagramListener<State>(
  server: DatagramServer<State>,
): Listener<{ fd: number | undefined; state: State }> {
  const { socket } = server;
  let resumed: State | undefined;
  return {
    listen(path, carried) {
      socket.listen(path, carried?.fd);
      resumed ??= carried?.state;
    },
    stopListening: () => socket.stopListening(),
    get isBusy() {
      return server.isBusy ?? false;
    },
    obstacles: () => (server.isBusy ? [UNDER_WAY.obstacle!] : []),
    hold: () => socket.setHeld(true),
    release() {
      socket.setHeld(false);
      if (resumed) server.resume(resumed);
      resumed = undefined;
    },
    carry: () => ({ fd: socket.fd, state: server.carry() }),
    close: () => server.close(),
  };
}
