# shellcheck shell=bash
_hotplugger() {
    local line=${COMP_LINE:0:COMP_POINT} words choices current
    # bash splits words at colons, which port names are full of, so the line is split here.
    read -ra words <<<"$line"
    [[ $line != *[[:space:]] ]] || words+=("")
    current=${words[-1]}
    mapfile -t choices < <(hotplugger complete -- "${words[@]:1}" 2>/dev/null)
    COMPREPLY=()
    if [[ ${choices[0]-} == "(file)" ]]; then
        compopt -o default
    elif ((${#choices[@]})); then
        [[ $COMP_WORDBREAKS != *:* ]] || choices=("${choices[@]#"${current%"${current##*:}"}"}")
        mapfile -t COMPREPLY < <(printf '%q\n' "${choices[@]}")
    fi
}
complete -F _hotplugger hotplugger
