/** `native/datagram.c` and `native/watch.c` say what each does. Each gives its result, or a negative errno. */
export interface DatagramCalls {
  now: {
    datagramOpen(): number;
    datagramBind(fd: number, address: Buffer): number;
    datagramSend(fd: number, bytes: Buffer, address: Buffer): number;
    datagramReceive(fd: number, into: Buffer, sender: Buffer): number;
  };
  watchReadable(fd: number, callback: () => void): number;
  stopWatching(watch: number): void;
}
