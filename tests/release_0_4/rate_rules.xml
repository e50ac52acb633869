<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="model" name="model" substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="default_compartment" size="1" spatialDimensions="3" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="P" compartment="default_compartment" initialAmount="50" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="M" compartment="default_compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="V" value="1.0" constant="false"/>
    </listOfParameters>
    <listOfRules>
      <rateRule variable="V">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><ci>V</ci><cn>3.0</cn></apply></math>
      </rateRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="make" name="make" reversible="false">
        <listOfProducts>
          <speciesReference species="P" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>40.0</cn><ci>V</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="lose" name="lose" reversible="false">
        <listOfReactants>
          <speciesReference species="P" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><ci>P</ci><cn>2.0</cn></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="mark" name="mark" reversible="false">
        <listOfProducts>
          <speciesReference species="M" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>V</ci></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="divide" name="divide" useValuesFromTriggerTime="true">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><ci>V</ci><cn>2.0</cn></apply></math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="V">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><ci>V</ci><cn>2.0</cn></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
