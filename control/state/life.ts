// The life cycle of everything that the daemon brings up by itself: maps, volumes, loop devices and saved devices.

/** The stages in which it has no device. */
type Absence =
  /** It should exist, and is tried with backoff. */
  | 'awaited'
  /** A command took it away. It returns when it is wanted again, as by a reconfigure. */
  | 'removed'
  /** Nothing describes it any more. */
  | 'gone';

export type Stage<Device> =
  | { is: Absence }
  | { is: 'running'; device: Device }
  /** It goes with its last user, unless it is kept first. */
  | { is: 'leaving'; device: Device; next: Absence }
  /** It serves nobody, and may still write. */
  | { is: 'closing'; device: Device; next: Absence };

export type LifeEvent<Device> =
  | { arrived: Device }
  /** A file, a record or a command says that it should exist, or no longer does. */
  | 'wanted'
  | 'unwanted'
  /** A command has it go with its last user, or takes that back. */
  | 'dismissed'
  | 'kept'
  /** Its device begins to close: by a command or with its last user, or because another host has its disks. */
  | 'removed'
  | 'evicted'
  | 'closed';

/** An event that means nothing in a stage leaves it as it is. */
export function stageAfter<Device>(stage: Stage<Device>, event: LifeEvent<Device>): Stage<Device> {
  if (typeof event === 'object') {
    const device = event.arrived;
    return stage.is === 'gone' ? { is: 'leaving', device, next: 'gone' } : { is: 'running', device };
  }
  if (!('device' in stage))
    return event === 'wanted' ? { is: 'awaited' } : event === 'unwanted' ? { is: 'gone' } : stage;
  const { is, device } = stage;
  const next = is === 'running' ? 'removed' : stage.next;
  switch (event) {
    case 'wanted':
      return is === 'running' ? stage : { is, device, next: 'awaited' };
    case 'unwanted':
      return { is: is === 'closing' ? is : 'leaving', device, next: 'gone' };
    case 'dismissed':
      return is === 'running' ? { is: 'leaving', device, next } : stage;
    case 'kept':
      return is === 'leaving' && next !== 'gone' ? { is: 'running', device } : stage;
    case 'removed':
      return { is: 'closing', device, next };
    case 'evicted':
      return is === 'closing' ? stage : { is: 'closing', device, next: next === 'gone' ? next : 'awaited' };
    case 'closed':
      return { is: next };
  }
}

export class Life<Device> {
  private current: Stage<Device>;

  constructor(is: Absence = 'awaited') {
    this.current = { is };
  }

  get stage(): Stage<Device> {
    return this.current;
  }

  /** Also while it leaves or closes. */
  get device(): Device | undefined {
    return 'device' in this.current ? this.current.device : undefined;
  }

  /** Where it ends up if nothing else happens. */
  get destiny(): Stage<Device>['is'] {
    return 'next' in this.current ? this.current.next : this.current.is;
  }

  is(...stages: Stage<Device>['is'][]): boolean {
    return stages.includes(this.current.is);
  }

  move(...events: LifeEvent<Device>[]): void {
    this.current = events.reduce(stageAfter<Device>, this.current);
  }
}
