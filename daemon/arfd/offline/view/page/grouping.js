// One bird's groups while they are named. Knows no page and no server.
// A name is a text, "" for none yet, or null for noise. An item is one entry's sounds, as groups.py gives them.

function commonest(values) {
  const counts = new Map();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].reduce((best, each) => (each[1] > best[1] ? each : best), ["", 0]);
}

export class Grouping {
  groups = new Map(); // each group's sounds: {item, row, start, stop, group, rank}
  #state = { groups: new Map(), apart: new Map() }; // the names of groups, and of sounds. Never changed in place
  #saved = this.#state;
  #undo = [];
  #redo = [];

  constructor(items) {
    this.items = items;
    const sounds = items.flatMap((item) => {
      item.known = [item.names];
      return (item.members = item.sounds.map(([start, stop, group], row) => ({ item, row, start, stop, group })));
    });
    // Steps of the golden ratio spread each page over the whole recording.
    sounds.forEach((sound, n) => (sound.rank = (n * 0.6180339887) % 1));
    for (const group of [...new Set(sounds.map((sound) => sound.group))].sort()) this.groups.set(group, []);
    for (const sound of sounds) this.groups.get(sound.group).push(sound);
    for (const [group, members] of this.groups) this.#restore(group, members.filter(({ item }) => item.names));
  }

  /** Takes the stored names. If the sounds have been grouped again since, a group gets the name of most of them. */
  #restore(group, stored) {
    const names = stored.map(({ item, row }) => item.names[row]), { groups } = stored.find(({ item }) => item.groups)?.item ?? {};
    const name = groups ? groups[group] : commonest(names)[0];
    this.#state.groups.set(group, name);
    stored.forEach((sound, n) => names[n] !== name && (sound.item.groups || names[n] !== "") && this.#state.apart.set(sound, names[n]));
  }

  nameOfGroup(group) {
    return this.#state.groups.get(group);
  }

  isApart(sound) {
    return this.#state.apart.has(sound);
  }

  nameOf(sound) {
    return this.isApart(sound) ? this.#state.apart.get(sound) : this.nameOfGroup(sound.group);
  }

  /** Returns the name that the user has given most of a group's sounds in their entries, and to how many. */
  ownName(group) {
    return commonest(this.groups.get(group).map(({ item, row }) => item.own_names[row]).filter(Boolean));
  }

  /** A save that failed for some files, or a new grouping, leaves work to do even after a reload. */
  get isDirty() {
    return this.#state !== this.#saved || (this.hasBeenSaved && this.items.some((item) => !item.groups));
  }

  get hasBeenSaved() {
    return this.items.some((item) => item.names);
  }

  #change(group, changes) {
    this.#undo.push([this.#state, group]);
    this.#redo = [];
    this.#state = { ...this.#state, ...changes };
  }

  nameGroup(group, name) {
    this.#change(group, { groups: new Map(this.#state.groups).set(group, name) });
  }

  /** Sounds that get their group's name follow their group again. */
  nameApart(sounds, name) {
    const apart = new Map(this.#state.apart);
    for (const sound of sounds) name === this.nameOfGroup(sound.group) ? apart.delete(sound) : apart.set(sound, name);
    this.#change(sounds[0].group, { apart });
  }

  /** These two return the group that has changed, if any. */
  undo() {
    return this.#travel(this.#undo, this.#redo);
  }

  redo() {
    return this.#travel(this.#redo, this.#undo);
  }

  #travel(from, to) {
    const [state, group] = from.pop() ?? [];
    if (state) to.push([this.#state, group]), (this.#state = state);
    return group;
  }

  /** Returns what is to be stored for an item: the name of each sound, and of each of their groups. */
  namingOf({ members }) {
    const groups = Object.fromEntries(members.map(({ group }) => [group, this.nameOfGroup(group)]));
    return { names: members.map((sound) => this.nameOf(sound)), groups };
  }

  /** `isWhole` is false if some files could not be saved. */
  noteSaved(isWhole) {
    this.#saved = isWhole ? this.#state : null;
  }
}
