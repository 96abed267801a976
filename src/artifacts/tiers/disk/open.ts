import { mkdir, statfs } from 'node:fs/promises';
import { Disk, type DiskOptions } from './disk.js';
import { Folder } from './folder.js';
import { lockFolder } from './lock.js';

export interface OpenDisk {
  disk: Disk;
  close(): Promise<void>;
}

/** Makes the folder if need be, locks it and reads it. Rejects with a message that names the cause. */
export async function openDisk(options: DiskOptions & { nodeId: string }): Promise<OpenDisk> {
  const { path, bytesMax, log } = options;
  await mkdir(path, { recursive: true });
  const unlock = await lockFolder(path, options.nodeId);
  try {
    await new Folder(path).checkFormat(options.runtime, log);
    const { bavail, bsize } = await statfs(path);
    const disk = new Disk(options);
    const { artifacts, marks, usedBytes } = disk.stats();
    log.info({ path, artifacts, marks, usedBytes }, 'the disk tier is open');
    const roomBytes = usedBytes + bavail * bsize;
    if (roomBytes < bytesMax) log.warn({ path, roomBytes }, 'SHOAL_DISK_MAX is more than the disk has room for');
    return {
      disk,
      close() {
        disk.stop();
        return unlock();
      },
    };
  } catch (error) {
    await unlock();
    throw error;
  }
}
