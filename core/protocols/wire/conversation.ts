// What a server knows of a client, in a form that outlasts the server's code.
import type { FramedSocket, WireRemains } from './framed-socket.js';

/** How far a client has come. */
export interface Progress<State> {
  /** What its protocol must remember, as JSON can hold it. */
  state?: State | undefined;
  /** What has been read and not answered, as it came. The next process reads it again. */
  unanswered: readonly Buffer[];
  /** Work for it is under way, and should end first. */
  isBusy?: boolean;
  /** Why it cannot cross a restart. */
  obstacle?: string;
}

/** For a command that must not be carried out twice. */
export const UNDER_WAY: Progress<never> = { unanswered: [], isBusy: true, obstacle: 'a command is still at work' };

export interface CarriedClient<State = unknown> extends WireRemains {
  state: State | undefined;
}

/** One client of a server. Its protocol keeps `progress` true whenever it waits. */
export class Conversation<State = unknown> {
  progress: () => Progress<State> = () => ({ state: this.resumed, unanswered: [] });

  constructor(
    readonly wire: FramedSocket,
    /** What the last process knew of it. */
    readonly resumed?: State,
  ) {}

  /** Undefined if it cannot cross. Nothing may be read or sent afterwards. */
  carry(): CarriedClient<State> | undefined {
    const { state, unanswered, obstacle } = this.progress();
    const remains = obstacle === undefined ? this.wire.remains(unanswered) : undefined;
    return remains && { ...remains, state };
  }
}
