/** `native/rbd.c` says what each does. Each gives its result, or a negative errno. */
export interface RbdCalls {
  rbdLoad(): Promise<number>;
  rbdOpen(names: Buffer, settings: Buffer, into: Buffer): Promise<number>;
  rbdClose(image: number): Promise<number>;
  rbdSize(image: number): Promise<number>;
  rbdSettings(image: number, into: Buffer): Promise<number>;
  rbdOwner(image: number, into: Buffer): Promise<number>;
  rbdLock(image: number): Promise<number>;
  rbdUnlock(image: number): Promise<number>;
  rbdBreakLock(image: number, holder: Buffer): Promise<number>;
  rbdKeptFor(image: number, into: Buffer): Promise<number>;
  rbdKeepFor(image: number, name: Buffer): Promise<number>;
  rbdCommand(image: number, json: Buffer): Promise<number>;
  rbdAllocated(image: number, offset: number, length: number, into: Buffer): Promise<number>;
  rbdRequest(image: number, request: number, offset: number, length: number, bytes: Buffer): Promise<number>;
}
