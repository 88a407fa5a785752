import type { ExportLimits as Limits } from '../../conf/stack-ini.js';
import { Flow } from '../../core/block/flow.js';
import type { MappedDevice, Mapper } from '../../core/mapper/index.js';
import type { ExportNames } from './export-names.js';

/** Gives each device the `iops` and `bandwidth` of the section of its name, or else of the one that it was renamed from. */
export class ExportLimits {
  private sections: ReadonlyMap<string, Limits> = new Map();

  constructor(
    private readonly mapper: Mapper,
    /** Not the one for access: a section with only limits must not take the place of one that hides a device. */
    private readonly formerNames: ExportNames,
  ) {
    mapper.subscribe((event) => {
      if (!event) return;
      formerNames.follow(event);
      if (Flow.find(event.device)) this.flowOf(event.device);
    });
  }

  configure(sections: ReadonlyMap<string, Limits> = new Map()): void {
    this.sections = sections;
    this.formerNames.configure(sections);
    for (const device of this.mapper.devices()) if (Flow.find(device)) this.flowOf(device);
  }

  flowOf(device: MappedDevice): Flow {
    const { sections, formerNames, mapper } = this;
    const flow = Flow.of(device, mapper.environment.clock);
    flow.throttle.set(sections.get(device.name) ?? sections.get(formerNames.sectionOf(device) ?? '') ?? {});
    return flow;
  }
}
